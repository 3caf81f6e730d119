//! Holds a title's frames until they are played (Fuzzycast paper, section 3.2).
//!
//! Frames arrive out of order into a bounded memory cache. When it is full, a [`BufferPolicy`]
//! picks a batch, which goes to disk as one *chunk*. The paper reads a chunk back whole, so its
//! later frames often go to disk again. Here a read brings back only those about to play.

mod cache;
mod cursors;
mod disk;
mod free_space;
mod mapped;
mod medium;
mod policy;

use std::io;

use fuzzycast_common::title::FrameIndex;

use cache::FrameCache;
use cursors::Cursors;
use disk::Disk;
pub use disk::DiskStats;
pub(crate) use mapped::MappedMedium;
pub use medium::{DiskBlock, Medium, MemorySlot, NullMedium};
pub use policy::BufferPolicy;

pub use crate::aliases::store::*;

/// A batch is 2.5% of the cache. Smaller batches cost more seeks, and larger ones are sparser (Fuzzycast 3.3).
const BATCHES_PER_CACHE: usize = 40;

/// The frames of one title that have arrived and are still wanted. They play in index order.
///
/// After each frame it plays, a reader calls [`Self::set_cursors`], [`Self::discard_before`] and
/// [`Self::read_ahead`]. No error loses a frame that is held.
#[derive(Debug)]
pub struct Store<M> {
    medium: M,
    policy: BufferPolicy,
    /// The most frames in the cache: the capacity less one slot, which is kept for reading while the disk is full.
    limit: usize,
    cache: FrameCache,
    disk: Disk,
    cursors: Cursors,
}

impl<M: Medium> Store<M> {
    /// An empty store that keeps up to `capacity` frames in memory, and at least two.
    pub fn new(medium: M, policy: BufferPolicy, capacity: usize) -> Self {
        Self {
            medium,
            policy,
            limit: limit_for(capacity),
            cache: FrameCache::default(),
            disk: Disk::default(),
            cursors: Cursors::default(),
        }
    }

    /// Copies a frame in, unless it is held already. After an error it is not held.
    pub fn insert(&mut self, frame: FrameIndex, bytes: &[u8]) -> io::Result<()> {
        if self.contains(frame) {
            return Ok(());
        }
        if bytes.len() > self.medium.frame_bytes() {
            let message = format!("frame {frame} is longer than the title's frame size");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        self.make_room(1)?;
        self.medium.fill(self.cache.admit(frame), bytes).inspect_err(|_| self.cache.remove(frame))
    }

    /// Whether a frame is held, in memory or on disk.
    pub fn contains(&self, frame: FrameIndex) -> bool {
        self.cache.slot(frame).is_some() || self.disk.block(frame).is_some()
    }

    /// A frame's bytes, read back if need be, even while the disk is full. The frame stays held.
    pub fn get(&mut self, frame: FrameIndex) -> io::Result<Option<&[u8]>> {
        if let Some(block) = self.disk.block(frame)
            && self.read_back(frame, frame).is_err()
        {
            let spare = self.cache.spare();
            self.disk.read(&mut self.medium, &[(block, spare)])?;
            return Ok(Some(self.medium.bytes(spare)));
        }
        Ok(self.cache.slot(frame).map(|slot| self.medium.bytes(slot)))
    }

    /// Forgets a frame.
    pub fn remove(&mut self, frame: FrameIndex) {
        self.cache.remove(frame);
        self.disk.remove(frame);
    }

    /// Forgets every frame before `frame`.
    pub fn discard_before(&mut self, frame: FrameIndex) {
        self.cache.discard_before(frame);
        self.disk.discard_before(frame);
    }

    /// Says which frame each reader needs next, in any order.
    ///
    /// Frames just after a cursor stay in memory. Frames behind every cursor are the first to be spilled.
    pub fn set_cursors(&mut self, cursors: &[FrameIndex]) {
        self.cursors.set(cursors);
    }

    /// Brings back the frames just after each cursor, so that [`Self::get`] finds them in memory.
    pub fn read_ahead(&mut self) -> io::Result<()> {
        let read_ahead = self.cursors.read_ahead(self.limit);
        for reader in 0..self.cursors.all().len() {
            let cursor = self.cursors.all()[reader];
            while let Some(frame) = self.disk.first_within(cursor, read_ahead) {
                self.read_back(frame, cursor)?;
            }
        }
        Ok(())
    }

    /// The most frames that are kept in memory.
    pub fn capacity(&self) -> usize {
        self.limit + 1
    }

    /// Changes the capacity, which is at least two, and frees the memory above it.
    ///
    /// After an error the store has shrunk as far as the disk allowed: see [`Self::capacity`].
    pub(crate) fn set_capacity(&mut self, capacity: usize) -> io::Result<()> {
        self.limit = limit_for(capacity);
        let spilled = self.make_room(0);
        self.limit = self.limit.max(self.cache.len());
        self.cache.shrink(&mut self.medium, self.limit + 1);
        spilled
    }

    /// What the disk has done so far.
    pub fn stats(&self) -> DiskStats {
        self.disk.stats()
    }

    /// The frames in a batch. While the cache shrinks, this follows what it still holds, so that batches are few.
    fn batch(&self) -> usize {
        (self.limit.max(self.cache.len()) / BATCHES_PER_CACHE).max(1)
    }

    /// Spills batches until `frames` more fit in the cache. `frames` must not exceed one batch.
    fn make_room(&mut self, frames: usize) -> io::Result<()> {
        while self.cache.len() + frames > self.limit {
            let batch = self.batch();
            // Reserve first, so that a full disk does not cost a scan of the cache for each frame.
            self.disk.reserve(&mut self.medium, batch)?;
            let victims = self.victims(batch);
            self.disk.write(&mut self.medium, &victims)?;
            for (frame, _) in victims {
                self.cache.remove(frame);
            }
        }
        Ok(())
    }

    /// The next `batch` frames to go to disk, in play order.
    fn victims(&self, batch: usize) -> Vec<(FrameIndex, MemorySlot)> {
        let played = |(frame, _): &_| self.cursors.distance(*frame).is_none();
        let behind: Vec<_> = self.cache.iter().take_while(played).take(batch).collect();
        // Played frames are spilled only as a whole chunk. In a chunk with unplayed frames they would be discarded
        // first, and leave holes for as long as the last of the others is held.
        if behind.len() == batch {
            return behind;
        }
        let protected = self.cursors.protected(self.limit);
        let distant =
            |(frame, _): &_| self.cursors.distance(*frame).is_some_and(|by| by >= protected);
        self.policy.pick(self.cache.iter().filter(distant).collect(), batch, &self.cursors)
    }

    /// Reads `frame` back, with the later frames of its chunk that are in the protected window of `cursor`.
    fn read_back(&mut self, frame: FrameIndex, cursor: FrameIndex) -> io::Result<()> {
        let protected = self.cursors.protected(self.limit).max(1);
        let wanted: Vec<_> = (self.disk.rest_of_chunk(frame))
            .take_while(|(frame, _)| frame.0 - cursor.0 < protected)
            .take(self.batch())
            .collect();
        self.make_room(wanted.len())?;
        let moves: Vec<_> =
            wanted.iter().map(|&(frame, block)| (block, self.cache.admit(frame))).collect();
        let read = self.disk.read(&mut self.medium, &moves);
        for (frame, _) in wanted {
            match read {
                Ok(()) => self.disk.remove(frame),
                Err(_) => self.cache.remove(frame),
            }
        }
        read
    }
}

fn limit_for(capacity: usize) -> usize {
    capacity.max(2) - 1
}

#[cfg(test)]
mod tests;
