use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::sys::TitleMap;
use fuzzycast_common::title::FrameIndex;

use crate::library::Index;

/// A title's records, mapped for sending: the frames from its file, the seals from its index.
#[derive(Debug)]
pub(crate) struct Reel {
    pub(super) index: Arc<Index>,
    frames: TitleMap,
    seals: TitleMap,
}

impl Reel {
    pub(crate) fn open(index: Arc<Index>) -> io::Result<Self> {
        let frames = TitleMap::new(&File::open(&index.source.path)?, index.layout.size())?;
        let seals_end = index.seal_span(FrameIndex(index.layout.frame_count())).start;
        let seals = TitleMap::new(&File::open(index.seals_path())?, seals_end)?;
        Ok(Self { index, frames, seals })
    }

    /// The parts of the seal and of the frame that a span of its record covers.
    pub(super) fn record(&self, frame: FrameIndex, span: Range<usize>) -> [IoSlice<'_>; 2] {
        let [seal, bytes] = self.index.locate(frame, span);
        [self.seals.io_slice(seal), self.frames.io_slice(bytes)]
    }

    pub(super) fn prefetch(&self, frame: FrameIndex) {
        self.seals.prefetch(self.index.seal_span(frame));
        self.frames.prefetch(self.index.layout.span(frame));
    }

    pub(super) fn release(&self) {
        self.seals.release();
        self.frames.release();
    }
}
