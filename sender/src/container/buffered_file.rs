//! Buffered reading of a file at any offset.

use std::io::{self, Read, Seek, SeekFrom};

use super::Result;

/// The size of one read. Large enough to hide the system call, and small enough to stay in the CPU's cache.
pub(super) const WINDOW_BYTES: usize = 128 << 10;

trait ReadSeek: Read + Seek {}
impl<R: Read + Seek> ReadSeek for R {}

/// A file, or its bytes in memory, read at any offset through one buffer.
pub(super) struct BufferedFile<'r> {
    reader: Box<dyn ReadSeek + 'r>,
    /// The file's size when it was opened.
    pub(super) size: u64,
    buffer: Vec<u8>,
    buffer_offset: u64,
    /// The result of [`super::leading_zeros`], kept so that the zeros are read only once.
    pub(super) leading_zeros: Option<u64>,
}

impl<'r> BufferedFile<'r> {
    pub(super) fn new(reader: impl Read + Seek + 'r) -> io::Result<Self> {
        let mut reader = Box::new(reader);
        let size = reader.seek(SeekFrom::End(0))?;
        Ok(Self { reader, size, buffer: Vec::new(), buffer_offset: 0, leading_zeros: None })
    }

    /// The bytes from `offset` on: at least `len` of them, unless the file ends first.
    #[inline]
    pub(super) fn window(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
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
    pub(super) fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let window = self.window(offset, len)?;
        Ok(window.get(..len).unwrap_or(window))
    }
}
