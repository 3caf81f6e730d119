//! The interface to the memory and disk that hold frames' bytes, so that a simulation can run with neither.

use std::io;

/// Room for one frame in memory. A store's slots are numbered below its capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemorySlot(pub usize);

/// Room for one frame on disk. A chunk is a run of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DiskBlock(pub usize);

/// The memory and the disk under a [`Store`](super::Store), which decides what goes where.
///
/// A call that fails may corrupt the slots or blocks that it was to fill, and no others.
pub trait Medium {
    /// The size of the longest frame.
    fn frame_bytes(&self) -> usize;

    /// Copies a frame into a slot.
    fn fill(&mut self, slot: MemorySlot, bytes: &[u8]) -> io::Result<()>;

    /// The frame in a slot.
    fn bytes(&self, slot: MemorySlot) -> &[u8];

    /// Copies the frame in one slot to a lower one.
    fn relocate(&mut self, from: MemorySlot, to: MemorySlot);

    /// Frees the memory of all but the first `slots` slots.
    fn truncate(&mut self, slots: usize);

    /// Allocates disk space for the first `blocks` blocks.
    fn reserve(&mut self, blocks: usize) -> io::Result<()>;

    /// Copies each slot to its block. The blocks are reserved and consecutive.
    fn write(&mut self, moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()>;

    /// Copies each block to its slot. The blocks are of one chunk, in order.
    fn read(&mut self, moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()>;
}

/// A medium for simulation. It keeps no bytes, so every frame reads as empty, and it never fails.
#[derive(Clone, Copy, Debug)]
pub struct NullMedium {
    frame_bytes: usize,
}

impl NullMedium {
    /// The statistics count `frame_bytes` for each frame.
    pub fn new(frame_bytes: usize) -> Self {
        Self { frame_bytes }
    }
}

impl Medium for NullMedium {
    fn frame_bytes(&self) -> usize {
        self.frame_bytes
    }

    fn fill(&mut self, _slot: MemorySlot, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn bytes(&self, _slot: MemorySlot) -> &[u8] {
        &[]
    }

    fn relocate(&mut self, _from: MemorySlot, _to: MemorySlot) {}

    fn truncate(&mut self, _slots: usize) {}

    fn reserve(&mut self, _blocks: usize) -> io::Result<()> {
        Ok(())
    }

    fn write(&mut self, _moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()> {
        Ok(())
    }

    fn read(&mut self, _moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()> {
        Ok(())
    }
}
