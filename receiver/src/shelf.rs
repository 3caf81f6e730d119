//! A title's [`Store`], shared between the thread that fills it and the threads that read it.
//!
//! The lock is held across disk work, so the socket thread never takes it: it hands frames to a
//! [`Keeper`] thread instead.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use fuzzycast_common::title::{FrameIndex, Layout, SEAL_BYTES};
use parking_lot::{Condvar, Mutex};

use crate::store::{BufferPolicy, DiskStats, Mapped, Store};
use crate::viewer::ReaderId;

/// Why a title cannot be read any further.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub(crate) String);

struct Contents {
    store: Store<Mapped>,
    cursors: Vec<(ReaderId, FrameIndex)>,
    failure: Option<Failure>,
}

impl Contents {
    fn place(&mut self, reader: ReaderId, frame: Option<FrameIndex>) {
        self.cursors.retain(|(other, _)| *other != reader);
        self.cursors.extend(frame.map(|frame| (reader, frame)));
        if !self.cursors.is_empty() {
            self.store
                .set_cursors(&self.cursors.iter().map(|(_, frame)| *frame).collect::<Vec<_>>());
        }
    }
}

pub(crate) struct Shelf {
    contents: Mutex<Contents>,
    changed: Condvar,
    /// A copy, for those who must not wait for the disk.
    disk_stats: Mutex<DiskStats>,
}

impl Shelf {
    /// Copies a frame's bytes to `out`. `false` means that it did not come within `patience`.
    pub(crate) fn take(
        &self,
        reader: ReaderId,
        frame: FrameIndex,
        out: &mut Vec<u8>,
        patience: Duration,
    ) -> Result<bool, Failure> {
        let mut contents = self.contents.lock();
        contents.place(reader, Some(frame));
        let waiting =
            |contents: &mut Contents| !contents.store.contains(frame) && contents.failure.is_none();
        self.changed.wait_while_for(&mut contents, waiting, patience);
        let Some(bytes) = contents.store.get(frame).map_err(|error| Failure(error.to_string()))?
        else {
            return contents.failure.clone().map_or(Ok(false), Err);
        };
        out.clear();
        out.extend_from_slice(bytes);
        // Reading ahead only saves time, and `get` works without it.
        let _ = contents.store.read_ahead();
        *self.disk_stats.lock() = contents.store.stats();
        Ok(true)
    }

    pub(crate) fn forget(&self, reader: ReaderId) {
        self.contents.lock().place(reader, None);
    }

    pub(crate) fn disk_stats(&self) -> DiskStats {
        *self.disk_stats.lock()
    }

    fn fail(&self, failure: Failure) {
        self.contents.lock().failure.get_or_insert(failure);
        self.changed.notify_all();
    }

    fn put(&self, delivery: &Delivery) -> io::Result<()> {
        let mut contents = self.contents.lock();
        let Contents { store, cursors, .. } = &mut *contents;
        store.discard_before(delivery.floor);
        if store.capacity() != delivery.capacity {
            store.set_capacity(delivery.capacity)?;
        }
        if let Some((frame, record)) = &delivery.record {
            store.insert(*frame, &record[SEAL_BYTES..])?;
            if cursors.iter().any(|(_, wanted)| wanted == frame) {
                self.changed.notify_all();
            }
        }
        *self.disk_stats.lock() = store.stats();
        Ok(())
    }
}

/// A title's share of the memory, in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allowance {
    /// For frames in pieces, and as many again for whole ones on their way to the store.
    pub(crate) in_flight: usize,
    cached: usize,
}

impl Allowance {
    pub(crate) fn new(bytes: u64, layout: Layout) -> Self {
        let frames = usize::try_from(bytes / layout.record_bytes() as u64).unwrap_or(usize::MAX);
        // The least is what four fetches can bring at once; 2 MB at most.
        let in_flight = (frames / 8).clamp(32, 4096);
        Self { in_flight, cached: frames.saturating_sub(2 * in_flight).max(frames / 2).max(2) }
    }
}

/// What the store should know by now, and perhaps a checked record.
struct Delivery {
    record: Option<(FrameIndex, Vec<u8>)>,
    floor: FrameIndex,
    capacity: usize,
}

/// The socket thread's end of the thread that fills a shelf. Nothing here blocks.
pub(crate) struct Keeper {
    pub(crate) shelf: Arc<Shelf>,
    allowance: Allowance,
    deliveries: Sender<Delivery>,
    spent: Receiver<Vec<u8>>,
    /// Told to the readers once the frames before it are on the shelf.
    last_word: Sender<Failure>,
}

impl Keeper {
    pub(crate) fn start(
        dir: &Path,
        policy: BufferPolicy,
        layout: Layout,
        allowance: Allowance,
    ) -> io::Result<Self> {
        let store = Store::new(Mapped::new(dir, layout.frame_bytes()), policy, allowance.cached);
        let contents = Mutex::new(Contents { store, cursors: Vec::new(), failure: None });
        let shelf =
            Arc::new(Shelf { contents, changed: Condvar::new(), disk_stats: Mutex::default() });
        let (deliveries, inbox) = bounded::<Delivery>(allowance.in_flight);
        let (give_back, spent) = bounded(allowance.in_flight);
        let (last_word, hear_last_word) = bounded(1);
        let keeper = Self { shelf: Arc::clone(&shelf), allowance, deliveries, spent, last_word };
        thread::Builder::new().name("store".into()).spawn(move || {
            for delivery in inbox {
                if let Err(error) = shelf.put(&delivery) {
                    return shelf.fail(Failure(error.to_string()));
                }
                let _ = delivery.record.map(|(_, buffer)| give_back.try_send(buffer));
            }
            shelf.fail(
                hear_last_word
                    .try_recv()
                    .unwrap_or_else(|_| Failure("the receiver has stopped".into())),
            );
        })?;
        Ok(keeper)
    }

    /// Whether the store is keeping up.
    pub(crate) fn has_room(&self) -> bool {
        !self.deliveries.is_full() && self.deliveries.len() < self.allowance.in_flight
    }

    /// A buffer that the store has finished with, or else a new one.
    pub(crate) fn spare_buffer(&self) -> Vec<u8> {
        self.spent.try_recv().unwrap_or_default()
    }

    /// Call it only when it [`Self::has_room`].
    pub(crate) fn deliver(&self, frame: FrameIndex, record: Vec<u8>, floor: FrameIndex) {
        // It fails only once the store has, and the readers have been told of that.
        let _ = self.deliveries.try_send(Delivery {
            record: Some((frame, record)),
            floor,
            capacity: self.allowance.cached,
        });
    }

    /// Changes its share of the memory. If the store is busy, the next frame brings it the news.
    pub(crate) fn set_allowance(&mut self, allowance: Allowance, floor: FrameIndex) {
        if std::mem::replace(&mut self.allowance, allowance) != allowance {
            let _ = self.deliveries.try_send(Delivery {
                record: None,
                floor,
                capacity: allowance.cached,
            });
            self.spent.try_iter().for_each(drop);
        }
    }

    /// Fails if the store has.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        self.shelf
            .contents
            .try_lock()
            .and_then(|contents| contents.failure.clone())
            .map_or(Ok(()), Err)
    }

    /// No more frames will come, for this reason. Readers still get those that have.
    pub(crate) fn finish(self, failure: Failure) {
        let _ = self.last_word.try_send(failure);
    }
}
