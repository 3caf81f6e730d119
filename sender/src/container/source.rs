use std::io::{self, Read, Seek, SeekFrom};

use super::SurveyError;

/// One read. Large enough to hide the system call, and small enough to stay in the CPU's cache.
pub(super) const WINDOW_BYTES: usize = 128 << 10;

/// A file, read at any offset through one buffer.
pub(super) struct Source<R> {
    reader: R,
    size: u64,
    buffer: Vec<u8>,
    buffer_offset: u64,
    /// What [`super::ends::leading_zeros`] has found, so that it reads them once.
    pub(super) leading_zeros: Option<u64>,
}

impl<R: Read + Seek> Source<R> {
    pub(super) fn new(mut reader: R) -> io::Result<Self> {
        let size = reader.seek(SeekFrom::End(0))?;
        Ok(Self { reader, size, buffer: Vec::new(), buffer_offset: 0, leading_zeros: None })
    }

    /// The file's size when it was opened.
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    /// The bytes from `offset` on: at least `len` of them, unless the file ends first.
    pub(super) fn window(&mut self, offset: u64, len: usize) -> Result<&[u8], SurveyError> {
        let offset = offset.min(self.size);
        let left = self.size - offset;
        let buffer_end = self.buffer_offset + self.buffer.len() as u64;
        if offset < self.buffer_offset || offset + left.min(len as u64) > buffer_end {
            self.buffer.resize(left.min(len.max(WINDOW_BYTES) as u64) as usize, 0);
            self.buffer_offset = offset;
            self.reader.seek(SeekFrom::Start(offset))?;
            self.reader.read_exact(&mut self.buffer).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other("it shrank while being read"),
                _ => error,
            })?;
        }
        Ok(&self.buffer[(offset - self.buffer_offset) as usize..])
    }

    /// The `len` bytes at `offset`, or fewer if the file ends first.
    pub(super) fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8], SurveyError> {
        let window = self.window(offset, len)?;
        Ok(window.get(..len).unwrap_or(window))
    }
}

/// Reads big-endian fields from the front of a slice. Each gives `None` if too little is left.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// An unsigned number of `len` bytes, of which the last eight count.
    pub(super) fn uint(&mut self, len: usize) -> Option<u64> {
        Some(self.take(len)?.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.uint(4).map(|value| value as u32)
    }

    /// The fields after the next `len` bytes.
    pub(super) fn skip(self, len: usize) -> Option<Self> {
        self.0.get(len..).map(Self)
    }
}
