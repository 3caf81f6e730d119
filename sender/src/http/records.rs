//! Reads records for HTTP.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::title::FrameIndex;

use crate::lineup::Title;

/// A range of the records that start at some frame, one record at a time.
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
        let layout = self.title.listing.layout;
        let record_bytes = layout.record_bytes() as u64;
        let frame = FrameIndex(self.first.0 + (self.left.start / record_bytes) as u32);
        let start = (self.left.start % record_bytes) as usize;
        let len =
            (layout.record_len(frame) - start).min((self.left.end - self.left.start) as usize);
        let (offset, mut bytes) = (self.left.start, vec![0; len]);
        self.left.start += len as u64;
        self.title.index.read(frame, start, &mut bytes).map(|()| Some((offset, bytes)))
    }
}
