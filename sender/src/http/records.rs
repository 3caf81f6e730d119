//! Reads records for HTTP.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fuzzycast_common::title::FrameIndex;

use crate::library::Index;

/// A range of the records that start at some frame, one record at a time.
pub(super) struct Records {
    index: Arc<Index>,
    frames: File,
    seals: File,
    first: FrameIndex,
    left: Range<u64>,
}

impl Records {
    pub(super) fn open(
        index: Arc<Index>,
        first: FrameIndex,
        range: Range<u64>,
    ) -> io::Result<Self> {
        let (frames, seals) = (File::open(&index.source.path)?, File::open(index.seals_path())?);
        index.source.check(&frames)?;
        Ok(Self { index, frames, seals, first, left: range })
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let layout = self.index.layout;
        let record_bytes = layout.record_bytes() as u64;
        let frame = FrameIndex(self.first.0 + (self.left.start / record_bytes) as u32);
        let start = (self.left.start % record_bytes) as usize;
        let len =
            (layout.record_len(frame) - start).min((self.left.end - self.left.start) as usize);
        self.left.start += len as u64;

        let mut bytes = Vec::with_capacity(len);
        let spans = self.index.locate(frame, start..start + len);
        for (mut file, span) in
            [&self.seals, &self.frames].into_iter().zip(spans).filter(|(_, span)| !span.is_empty())
        {
            file.seek(io::SeekFrom::Start(span.start))?;
            file.take(span.end - span.start).read_to_end(&mut bytes)?;
        }
        // A cache would keep wrong bytes for good, so none may leave.
        self.index.source.check(&self.frames)?;
        if bytes.len() == len {
            Ok(Some(bytes.into()))
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }
}
