//! A title's [`Store`], shared between the thread that fills it and the threads that read it.
//!
//! The lock is held across disk work, so the socket thread never takes it: it hands frames to a
//! [`StoreWriter`] thread instead.

mod buffer_layout;
mod recovery;
mod writer;

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

pub(crate) use buffer_layout::BufferLayout;
use fuzzycast_common::title::{FrameIndex, SEAL_BYTES};
use parking_lot::{Condvar, Mutex};
pub(crate) use writer::{MemoryBudget, StoreWriter, WriterEvent};

use crate::store::{DiskStats, Mapped, Store};
use crate::viewer::{Pieces, ReaderId};

/// Why a title cannot be read any further.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub(crate) String);

struct Contents {
    /// Each frame's record, and after it the parity that came with it.
    store: Store<Mapped>,
    /// Frames in the store that have not passed their check. No reader sees them.
    scraps: BTreeSet<FrameIndex>,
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

    fn has(&self, frame: FrameIndex) -> bool {
        self.store.contains(frame) && !self.scraps.contains(&frame)
    }

    fn discard_before(&mut self, floor: FrameIndex) {
        self.store.discard_before(floor);
        while self.scraps.first().is_some_and(|frame| *frame < floor) {
            self.scraps.pop_first();
        }
    }

    /// Adds pieces of a frame to those that are here. A checked frame is never changed.
    fn add(
        &mut self,
        buffer_layout: BufferLayout,
        frame: FrameIndex,
        buffer: &[u8],
        pieces: Pieces,
        checked: bool,
    ) -> io::Result<()> {
        if self.has(frame) {
            return Ok(());
        }
        let merged =
            self.store.get(frame)?.map(|old| buffer_layout.overlay(frame, old, buffer, pieces));
        self.store.remove(frame);
        if checked {
            self.scraps.remove(&frame)
        } else {
            self.scraps.insert(frame)
        };
        self.store.insert(frame, merged.as_deref().unwrap_or(buffer))
    }
}

pub(crate) struct SharedStore {
    contents: Mutex<Contents>,
    changed: Condvar,
    /// A copy, for those who must not wait for the disk.
    disk_stats: Mutex<DiskStats>,
}

impl SharedStore {
    /// Copies a frame of `len` bytes to `out`. `false` means that it did not come within `patience`.
    pub(crate) fn take(
        &self,
        reader: ReaderId,
        frame: FrameIndex,
        len: usize,
        out: &mut Vec<u8>,
        patience: Duration,
    ) -> Result<bool, Failure> {
        let mut contents = self.contents.lock();
        contents.place(reader, Some(frame));
        self.changed.wait_while_for(
            &mut contents,
            |it| !it.has(frame) && it.failure.is_none(),
            patience,
        );
        if !contents.has(frame) {
            return contents.failure.clone().map_or(Ok(false), Err);
        }
        let record = contents.store.get(frame).map_err(|error| Failure(error.to_string()))?;
        record.expect("it is there")[SEAL_BYTES..][..len].clone_into(out);
        // Reading ahead only saves time, and `get` works without it.
        let _ = contents.store.read_ahead();
        *self.disk_stats.lock() = contents.store.stats();
        Ok(true)
    }

    /// The viewer would say so too, but a reader that races through a stretch is far ahead of it, and
    /// meanwhile what it has read would go back to the disk.
    pub(crate) fn discard_before(&self, floor: FrameIndex) {
        self.contents.lock().discard_before(floor);
    }

    pub(crate) fn forget(&self, reader: ReaderId) {
        self.contents.lock().place(reader, None);
    }

    pub(crate) fn disk_stats(&self) -> DiskStats {
        *self.disk_stats.lock()
    }

    /// Changes the contents, and wakes the readers if one has something to do.
    fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> T {
        let mut contents = self.contents.lock();
        let result = change(&mut contents);
        *self.disk_stats.lock() = contents.store.stats();
        if contents.failure.is_some()
            || contents.cursors.iter().any(|(_, frame)| contents.has(*frame))
        {
            self.changed.notify_all();
        }
        result
    }
}
