//! Reads a byte range of a block from disk, in chunks for an HTTP response.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::title::FrameIndex;

use super::CHUNK_BYTES;
use crate::title::Title;

pub(super) struct BlockReader {
    pub(super) title: Arc<Title>,
    /// The block is the records of consecutive frames, starting with this one.
    pub(super) first_frame: FrameIndex,
    /// The byte range of the block that is still to be read.
    pub(super) unread: Range<u64>,
}

impl BlockReader {
    /// The next chunk's offset in the block, and its bytes. `None` at the end of the range.
    pub(super) fn next_chunk(&mut self) -> io::Result<Option<(u64, Vec<u8>)>> {
        let Self { title, first_frame, unread } = self;
        if unread.is_empty() {
            return Ok(None);
        }
        let offset = unread.start;
        let mut bytes = Vec::with_capacity(CHUNK_BYTES.min((unread.end - offset) as usize));
        let layout = title.listing.layout;
        let record_bytes = layout.record_bytes();
        while !unread.is_empty() && bytes.len() + record_bytes <= CHUNK_BYTES {
            let frame = FrameIndex(first_frame.0 + (unread.start / record_bytes as u64) as u32);
            let start = (unread.start % record_bytes as u64) as usize;
            let len = (layout.record_len(frame) - start).min((unread.end - unread.start) as usize);
            let filled = bytes.len();
            bytes.resize(filled + len, 0);
            title.index.read(frame, start, &mut bytes[filled..])?;
            unread.start += len as u64;
        }
        Ok(Some((offset, bytes)))
    }
}
