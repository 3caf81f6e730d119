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

pub(crate) use buffer_layout::{BufferLayout, FrameBuffer};
use fuzzycast_common::title::{FrameIndex, SEAL_BYTES};
use parking_lot::{Condvar, Mutex};
pub(crate) use writer::{MemoryBudget, StoreJob, StoreWriter, WriterEvent};

use crate::store::{DiskStats, MappedMedium, Store};
use crate::viewer::ReaderId;

/// Why a title cannot be read any further.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub(crate) String);

struct Contents {
    /// Each frame's record, and after it the parity that came with it.
    store: Store<MappedMedium>,
    /// Frames in the store that no reader may see, because they are partial or have not passed their check.
    hidden: BTreeSet<FrameIndex>,
    /// The frame that each reader is taking or waiting for. The viewer learns of this later, through a queue.
    cursors: Vec<(ReaderId, FrameIndex)>,
    /// Set once no more frames will come.
    failure: Option<Failure>,
}

impl Contents {
    fn set_cursor(&mut self, reader: ReaderId, frame: Option<FrameIndex>) {
        self.cursors.retain(|(other, _)| *other != reader);
        self.cursors.extend(frame.map(|frame| (reader, frame)));
        if !self.cursors.is_empty() {
            let frames: Vec<_> = self.cursors.iter().map(|(_, frame)| *frame).collect();
            self.store.set_cursors(&frames);
        }
    }

    fn has(&self, frame: FrameIndex) -> bool {
        self.store.contains(frame) && !self.hidden.contains(&frame)
    }

    fn discard_before(&mut self, floor: FrameIndex) {
        self.store.discard_before(floor);
        while self.hidden.first().is_some_and(|frame| *frame < floor) {
            self.hidden.pop_first();
        }
    }

    /// Adds a buffer's packets to those that are here of its frame. A frame that has passed its check is never changed.
    fn add(&mut self, buffer: &FrameBuffer, is_checked: bool) -> io::Result<()> {
        let frame = buffer.frame;
        if self.has(frame) {
            return Ok(());
        }
        let merged = self.store.get(frame)?.map(|older| buffer.overlay(older));
        self.store.remove(frame);
        if is_checked {
            self.hidden.remove(&frame);
        } else {
            self.hidden.insert(frame);
        }
        self.store.insert(frame, merged.as_deref().unwrap_or(&buffer.bytes))
    }
}

pub(crate) struct SharedStore {
    contents: Mutex<Contents>,
    changed: Condvar,
    /// A copy of the store's figures for the socket thread, which must not wait for the other lock.
    disk_stats: Mutex<DiskStats>,
}

impl SharedStore {
    fn new(store: Store<MappedMedium>) -> Self {
        let contents =
            Contents { store, hidden: BTreeSet::new(), cursors: Vec::new(), failure: None };
        Self {
            contents: Mutex::new(contents),
            changed: Condvar::new(),
            disk_stats: Mutex::default(),
        }
    }

    /// Copies a frame of `len` bytes to `out`. `false` means that it did not come within `timeout`.
    pub(crate) fn take(
        &self,
        reader: ReaderId,
        frame: FrameIndex,
        len: usize,
        out: &mut Vec<u8>,
        timeout: Duration,
    ) -> Result<bool, Failure> {
        let mut contents = self.contents.lock();
        contents.set_cursor(reader, Some(frame));
        let must_wait = |it: &mut Contents| !it.has(frame) && it.failure.is_none();
        self.changed.wait_while_for(&mut contents, must_wait, timeout);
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

    /// Drops frames at once. The viewer's floor would drop them too, but it lags behind a fast reader, and meanwhile
    /// frames that have been read would be written to the disk.
    pub(crate) fn discard_before(&self, floor: FrameIndex) {
        self.contents.lock().discard_before(floor);
    }

    pub(crate) fn forget(&self, reader: ReaderId) {
        self.contents.lock().set_cursor(reader, None);
    }

    pub(crate) fn disk_stats(&self) -> DiskStats {
        *self.disk_stats.lock()
    }

    /// Changes the contents, and wakes the readers if one has something to do.
    fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> T {
        let mut contents = self.contents.lock();
        let result = change(&mut contents);
        *self.disk_stats.lock() = contents.store.stats();
        let has_awaited_frame = contents.cursors.iter().any(|(_, frame)| contents.has(*frame));
        if has_awaited_frame || contents.failure.is_some() {
            self.changed.notify_all();
        }
        result
    }
}
