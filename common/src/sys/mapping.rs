//! Memory-mapped files that cannot raise SIGBUS.
//!
//! Touching a mapped page that has no disk block behind it kills the process. Each type here
//! rules that out in its own way.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Mmap, MmapMut, MmapOptions};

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

/// Part of a scratch file, with its disk space reserved, mapped for reading and writing.
#[derive(Debug)]
pub struct ScratchMap(MmapMut);

impl ScratchMap {
    /// Grows `file` by `len` bytes and maps them. A full disk is an error here, not a signal later.
    ///
    /// The file must be one that no other process can open, such as an unnamed temporary file.
    pub fn append(file: &File, len: usize) -> io::Result<Self> {
        let offset = file.metadata()?.len();
        super::reserve(file, offset, len as u64)?;
        // SAFETY: nobody else can open the file, each call maps a part that no other mapping
        // covers, and its blocks are allocated.
        unsafe { MmapOptions::new().offset(offset).len(len).map_mut(file) }.map(Self)
    }

    /// Takes the pages out of this process's resident set. Their contents stay in the file.
    pub fn release(&mut self) {
        // SAFETY: the mapping is shared and backed by a file, so its contents do not change.
        #[cfg(unix)]
        let _ = unsafe { self.0.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
    }
}

impl Deref for ScratchMap {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for ScratchMap {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
