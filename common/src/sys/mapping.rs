//! A memory-mapped scratch file. Its disk blocks are allocated first, since a page without one could raise SIGBUS.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::ops::Deref;

use memmap2::MmapOptions;

/// A scratch file with its disk space reserved, mapped one window at a time.
///
/// Mapping it whole would cost 200 MB of page tables for 100 GB, and cannot be done in 32 bits.
#[derive(Debug)]
pub struct ScratchMap {
    file: File,
    size: u64,
}

impl ScratchMap {
    /// Takes an empty file that no other process can open, such as an unnamed temporary file.
    pub fn new(file: File) -> Self {
        Self { file, size: 0 }
    }

    /// The bytes reserved so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Grows the file by `len` bytes. A full disk gives an error here, instead of SIGBUS later.
    pub fn append(&mut self, len: u64) -> io::Result<()> {
        if let Err(error) = super::reserve(&self.file, self.size, len) {
            // Give back whatever the failed attempt allocated, which may be the disk's last blocks.
            let _ = self.file.set_len(self.size);
            return Err(error);
        }
        self.size += len;
        Ok(())
    }

    /// Overwrites reserved bytes, with `write`: through a mapping, each page would first be faulted in and zeroed.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset.saturating_add(bytes.len() as u64);
        assert!(end <= self.size, "the bytes are not reserved");
        self.file.seek(io::SeekFrom::Start(offset))?;
        self.file.write_all(bytes)
    }

    /// Maps `len` reserved bytes at `offset`. Dropping the window takes its pages out of this
    /// process's resident set; their contents stay in the file.
    pub fn window(&mut self, offset: u64, len: usize) -> io::Result<impl Deref<Target = [u8]>> {
        assert!(offset.saturating_add(len as u64) <= self.size, "the window is not reserved");
        // SAFETY: nobody else can open the file, the window borrows `self` so nothing writes to it
        // meanwhile, and its blocks are allocated.
        unsafe { MmapOptions::new().offset(offset).len(len).populate().map(&self.file) }
    }
}
