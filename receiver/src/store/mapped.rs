//! The real medium: slabs of memory, and a memory-mapped spill file.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use fuzzycast_common::sys::ScratchMap;
use memmap2::MmapMut;

use super::{DiskBlock, Medium, MemorySlot};

/// Memory is taken, and the file mapped, about this much at a time. More would save system calls,
/// but adds to the resident memory beyond the cache.
const SLAB_BYTES: usize = 1 << 20;
/// The file grows this much at a time, so that the file system can keep it together.
const EXTENT_BYTES: u64 = 16 << 20;
/// A slot or a block holds the frame's length, then its bytes.
const HEADER_BYTES: usize = size_of::<usize>();

/// A [`Medium`] of anonymous memory and a spill file, each allocated when first needed.
///
/// The spill file has no name, so it goes when the process does, however that ends.
#[derive(Debug)]
pub(crate) struct MappedMedium {
    dir: PathBuf,
    memory: Slabs,
    file: Option<ScratchMap>,
}

impl MappedMedium {
    /// A medium for frames of up to `frame_bytes`, which spills into the folder `dir`.
    pub(crate) fn new(dir: impl Into<PathBuf>, frame_bytes: usize) -> Self {
        let stride = HEADER_BYTES + frame_bytes;
        let memory = Slabs { stride, per_slab: SLAB_BYTES.div_ceil(stride), slabs: Vec::new() };
        Self { dir: dir.into(), memory, file: None }
    }

    /// Grows the spill file to at least `size` bytes: by a whole extent if the disk has room, else by what it lacks.
    fn grow_file(&mut self, size: u64) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(ScratchMap::new(tempfile::tempfile_in(&self.dir)?)),
        };
        match size.saturating_sub(file.size()) {
            0 => Ok(()),
            lack => file.append(lack.max(EXTENT_BYTES)).or_else(|_| file.append(lack)),
        }
    }
}

impl Medium for MappedMedium {
    fn frame_bytes(&self) -> usize {
        self.memory.stride - HEADER_BYTES
    }

    fn fill(&mut self, slot: MemorySlot, bytes: &[u8]) -> io::Result<()> {
        let (header, body) = self.memory.slot_mut(slot)?.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&bytes.len().to_ne_bytes());
        body[..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn bytes(&self, slot: MemorySlot) -> &[u8] {
        let (header, body) = self.memory.slot(slot).split_first_chunk().expect("it has a header");
        &body[..usize::from_ne_bytes(*header)]
    }

    fn relocate(&mut self, from: MemorySlot, to: MemorySlot) {
        let ((from_slab, from), (to_slab, to)) = (self.memory.find(from), self.memory.find(to));
        match self.memory.slabs.get_disjoint_mut([from_slab, to_slab]) {
            Ok([source, target]) => target[to].copy_from_slice(&source[from]),
            Err(_) => self.memory.slabs[from_slab].copy_within(from, to.start),
        }
    }

    fn truncate(&mut self, slots: usize) {
        self.memory.slabs.truncate(slots.div_ceil(self.memory.per_slab));
    }

    fn reserve(&mut self, blocks: usize) -> io::Result<()> {
        self.grow_file(blocks as u64 * self.memory.stride as u64)
            .map_err(|error| disk_error(&self.dir, &error))
    }

    fn write(&mut self, moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()> {
        let file = self.file.as_mut().expect("the blocks are reserved");
        let write = |(block, slot): &(DiskBlock, MemorySlot)| {
            file.write(block.0 as u64 * self.memory.stride as u64, self.memory.slot(*slot))
        };
        moves.iter().try_for_each(write).map_err(|error| disk_error(&self.dir, &error))
    }

    /// Maps at most a slab's worth of the file at a time, to limit resident memory.
    fn read(&mut self, moves: &[(DiskBlock, MemorySlot)]) -> io::Result<()> {
        let Slabs { stride, per_slab, .. } = self.memory;
        let file = self.file.as_mut().expect("the blocks are reserved");
        for group in moves.chunk_by(|(one, _), (next, _)| one.0 / per_slab == next.0 / per_slab) {
            let (DiskBlock(first), DiskBlock(last)) = (group[0].0, group[group.len() - 1].0);
            let window = file
                .window(first as u64 * stride as u64, (last + 1 - first) * stride)
                .map_err(|error| disk_error(&self.dir, &error))?;
            for (block, slot) in group {
                let block = &window[(block.0 - first) * stride..][..stride];
                self.memory.slot_mut(*slot)?.copy_from_slice(block);
            }
        }
        Ok(())
    }
}

/// The memory slots. They are mapped from the kernel, because an allocator may keep memory that is freed.
#[derive(Debug)]
struct Slabs {
    /// The size of a slot, and of a block.
    stride: usize,
    per_slab: usize,
    slabs: Vec<MmapMut>,
}

impl Slabs {
    /// The index of a slot's slab, and the slot's byte range within that slab.
    fn find(&self, slot: MemorySlot) -> (usize, Range<usize>) {
        let start = slot.0 % self.per_slab * self.stride;
        (slot.0 / self.per_slab, start..start + self.stride)
    }

    fn slot(&self, slot: MemorySlot) -> &[u8] {
        let (slab, span) = self.find(slot);
        &self.slabs[slab][span]
    }

    fn slot_mut(&mut self, slot: MemorySlot) -> io::Result<&mut [u8]> {
        let (slab, span) = self.find(slot);
        while self.slabs.len() <= slab {
            self.slabs.push(MmapMut::map_anon(self.per_slab * self.stride).map_err(memory_error)?);
        }
        Ok(&mut self.slabs[slab][span])
    }
}

fn disk_error(dir: &Path, error: &io::Error) -> io::Error {
    let message = format!(
        "cannot keep frames in {}: {error}; choose another folder with --buffer-dir, or raise \
         --memory",
        dir.display()
    );
    io::Error::new(error.kind(), message)
}

fn memory_error(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot keep frames in memory: {error}; lower --memory"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{BufferPolicy, Store};
    use fuzzycast_common::title::FrameIndex;

    #[test]
    fn shrinking_frees_the_slabs_and_keeps_the_frames() {
        let dir = tempfile::tempdir().unwrap();
        let mut store = Store::new(MappedMedium::new(dir.path(), 60_000), BufferPolicy::Mcs, 400);
        let bytes = |frame: u32| frame.to_le_bytes().repeat(15_000);
        (0..399).for_each(|frame| store.insert(FrameIndex(frame), &bytes(frame)).unwrap());
        assert_eq!(store.medium.memory.slabs.len(), 23);
        assert!(store.medium.file.is_none());

        store.set_cursors(&[FrameIndex(390)]);
        store.set_capacity(10).unwrap();
        for frame in 0..399 {
            assert!(store.get(FrameIndex(frame)).unwrap() == Some(&bytes(frame)), "{frame}");
        }
        assert_eq!(store.medium.memory.slabs.len(), 1);
    }
}
