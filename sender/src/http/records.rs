//! Reads records for HTTP.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::title::FrameIndex;

use crate::title::Title;

/// Small records are read together up to this size, since each chunk passes between three threads.
const CHUNK_BYTES: usize = 64 << 10;

/// A range of the records that start at some frame.
pub(super) struct Records {
    pub(super) title: Arc<Title>,
    pub(super) first: FrameIndex,
    pub(super) left: Range<u64>,
}

impl Records {
    /// The next bytes, and where in the block they start.
    pub(super) fn next(&mut self) -> io::Result<Option<(u64, Vec<u8>)>> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let most = CHUNK_BYTES.min((self.left.end - self.left.start) as usize);
        let (offset, mut bytes) = (self.left.start, Vec::with_capacity(most));
        let layout = self.title.listing.layout;
        let record_bytes = layout.record_bytes();
        while !self.left.is_empty() && bytes.len() + record_bytes <= CHUNK_BYTES {
            let frame = FrameIndex(self.first.0 + (self.left.start / record_bytes as u64) as u32);
            let start = (self.left.start % record_bytes as u64) as usize;
            let len =
                (layout.record_len(frame) - start).min((self.left.end - self.left.start) as usize);
            let filled = bytes.len();
            bytes.resize(filled + len, 0);
            self.title.index.read(frame, start, &mut bytes[filled..])?;
            self.left.start += len as u64;
        }
        Ok(Some((offset, bytes)))
    }
}
