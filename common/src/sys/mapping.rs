//! Memory-mapped files that cannot raise SIGBUS.
//!
//! Touching a mapped page that has no disk block behind it kills the process. Each type here
//! rules that out in its own way.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::{DerefMut, Range};

use memmap2::{Mmap, MmapOptions};

/// A title's file, mapped for the kernel to send from.
///
/// Anyone may truncate or rewrite the file, so this process never reads the mapping. It only
/// passes addresses to system calls, which fail with EFAULT where a load would raise SIGBUS.
/// Bytes that changed fail their signature at the receiver.
#[derive(Debug)]
pub struct TitleMap(Mmap);

impl TitleMap {
    /// Maps the first `size` bytes of `file`.
    pub fn new(file: &File, size: u64) -> io::Result<Self> {
        let len = usize::try_from(size).map_err(io::Error::other)?;
        // SAFETY: only the kernel reads the mapping, as the type's comment explains.
        unsafe { MmapOptions::new().len(len).map(file) }.map(Self)
    }

    /// The address of a span of the file, for a system call. Do not read through it.
    pub fn io_slice(&self, span: Range<u64>) -> IoSlice<'_> {
        IoSlice::new(&self.0[span.start as usize..span.end as usize])
    }

    /// Asks the kernel to bring a span into the page cache.
    pub fn prefetch(&self, span: Range<u64>) {
        #[cfg(unix)]
        let _ = self.0.advise_range(
            memmap2::Advice::WillNeed,
            span.start as usize,
            (span.end - span.start) as usize,
        );
    }

    /// Takes the pages out of this process's resident set. They stay in the page cache.
    pub fn release(&self) {
        // SAFETY: the mapping is shared and backed by a file, so its contents do not change.
        #[cfg(unix)]
        let _ = unsafe { self.0.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
    }
}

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

    /// Grows the file by `len` bytes. A full disk is an error here, not a signal later.
    pub fn append(&mut self, len: u64) -> io::Result<()> {
        if let Err(error) = super::reserve(&self.file, self.size, len) {
            // The attempt may have taken the disk's last blocks.
            let _ = self.file.set_len(self.size);
            return Err(error);
        }
        self.size += len;
        Ok(())
    }

    /// Maps `len` reserved bytes at `offset`. Dropping the window takes its pages out of this
    /// process's resident set; their contents stay in the file.
    pub fn window(&mut self, offset: u64, len: usize) -> io::Result<impl DerefMut<Target = [u8]>> {
        assert!(offset.saturating_add(len as u64) <= self.size, "the window is not reserved");
        // SAFETY: nobody else can open the file, the window borrows `self` and so is the only
        // one, and its blocks are allocated.
        unsafe { MmapOptions::new().offset(offset).len(len).populate().map_mut(&self.file) }
    }
}
