//! Which frame is in which disk block, and what moving them has cost.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;

use super::free_space::FreeSpace;
use super::{DiskBlock, Medium, MemorySlot};

/// What a store has asked of its disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskStats {
    /// Batches written.
    pub writes: u64,
    /// Batches read.
    pub reads: u64,
    /// Frames in the batches written.
    pub frames_written: u64,
    /// Frames in the batches read.
    pub frames_read: u64,
    /// The most space that chunks have spanned, with the holes in and between them.
    pub peak_disk_bytes: u64,
}

impl DiskStats {
    /// What the paper's disk would take: 10 ms a batch and 2 ms a frame (Fuzzycast, equation 16).
    pub fn model_time(&self) -> Duration {
        let (batches, frames) = (self.writes + self.reads, self.frames_written + self.frames_read);
        Duration::from_millis(10 * batches + 2 * frames)
    }
}

/// One batch of frames on disk, in consecutive blocks. The blocks are reused once its last frame has been removed.
#[derive(Debug)]
struct DiskChunk {
    /// The frames as they were written, in play order.
    frames: Box<[FrameIndex]>,
    /// How many of those frames have not been removed.
    remaining: usize,
}

#[derive(Debug, Default)]
pub(super) struct Disk {
    frames: BTreeMap<FrameIndex, DiskBlock>,
    /// By their first block.
    chunks: BTreeMap<DiskBlock, DiskChunk>,
    space: FreeSpace,
    stats: DiskStats,
}

impl Disk {
    pub(super) fn stats(&self) -> DiskStats {
        self.stats
    }

    pub(super) fn block(&self, frame: FrameIndex) -> Option<DiskBlock> {
        self.frames.get(&frame).copied()
    }

    /// The first frame on disk among the `count` frames from `start` on.
    pub(super) fn first_within(&self, start: FrameIndex, count: u32) -> Option<FrameIndex> {
        let (frame, _) = self.frames.range(start..).next()?;
        (frame.0 - start.0 < count).then_some(*frame)
    }

    /// `frame`, which must be on disk, and the frames after it that are still in its chunk.
    pub(super) fn rest_of_chunk(
        &self,
        frame: FrameIndex,
    ) -> impl Iterator<Item = (FrameIndex, DiskBlock)> {
        let first = self.frames[&frame];
        let (start, chunk) = self.chunks.range(..=first).next_back().expect("it is in a chunk");
        (chunk.frames[first.0 - start.0..].iter().copied())
            .zip((first.0..).map(DiskBlock))
            .filter(|(frame, block)| self.block(*frame) == Some(*block))
    }

    /// Allocates the disk space for the next chunk, of `len` frames.
    pub(super) fn reserve(&self, medium: &mut impl Medium, len: usize) -> io::Result<()> {
        medium.reserve(self.space.find(len).0 + len)
    }

    /// Writes frames, given in play order, as the chunk just reserved.
    pub(super) fn write(
        &mut self,
        medium: &mut impl Medium,
        batch: &[(FrameIndex, MemorySlot)],
    ) -> io::Result<()> {
        let start = self.space.find(batch.len());
        let blocks = (start.0..).map(DiskBlock);
        let moves: Vec<_> = blocks.clone().zip(batch.iter().map(|(_, slot)| *slot)).collect();
        medium.write(&moves)?;

        let frames: Box<[_]> = batch.iter().map(|(frame, _)| *frame).collect();
        self.space.take(start, batch.len());
        self.frames.extend(frames.iter().copied().zip(blocks));
        self.chunks.insert(start, DiskChunk { frames, remaining: batch.len() });

        let end = (start.0 + batch.len()) as u64 * medium.frame_bytes() as u64;
        self.stats.peak_disk_bytes = self.stats.peak_disk_bytes.max(end);
        self.stats.writes += 1;
        self.stats.frames_written += batch.len() as u64;
        Ok(())
    }

    /// Copies blocks of one chunk into memory. Their frames stay on disk until removed.
    pub(super) fn read(
        &mut self,
        medium: &mut impl Medium,
        moves: &[(DiskBlock, MemorySlot)],
    ) -> io::Result<()> {
        medium.read(moves)?;
        self.stats.reads += 1;
        self.stats.frames_read += moves.len() as u64;
        Ok(())
    }

    pub(super) fn remove(&mut self, frame: FrameIndex) {
        let Some(block) = self.frames.remove(&frame) else { return };
        let (&start, chunk) =
            self.chunks.range_mut(..=block).next_back().expect("it is in a chunk");
        chunk.remaining -= 1;
        if chunk.remaining == 0 {
            self.space.give_back(start, chunk.frames.len());
            self.chunks.remove(&start);
        }
    }

    pub(super) fn discard_before(&mut self, frame: FrameIndex) {
        while let Some(first) = self.first_within(FrameIndex(0), frame.0) {
            self.remove(first);
        }
    }
}
