//! Reads a byte range of one title from its shared store, and tells the socket thread how far it has got.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::Layout;

use super::Chunk;
use crate::catalogue::Offer;
use crate::engine::{Command, Handle, NewReader, OpenReader};
use crate::shared_store::Failure;
use crate::viewer::{Player, Start};

/// One reader of one title. The socket thread keeps a playout schedule for it until it is dropped.
pub(crate) struct TitleReader {
    engine: Handle,
    open: OpenReader,
    layout: Layout,
    /// The bytes of the title that are still to be read.
    left: Range<u64>,
    /// The last frame taken from the store, which [`Chunk::Bytes`] borrows.
    frame: Vec<u8>,
    abandoned: bool,
}

impl TitleReader {
    /// With no `start`, play begins after `--wait`, or else after the title's default wait.
    pub(crate) fn open(
        engine: &Handle,
        offer: &Offer,
        bytes: Range<u64>,
        start: Option<Start>,
        player: Option<Player>,
    ) -> anyhow::Result<Self> {
        offer.check_playable()?;
        let layout = offer.listing.layout;
        assert!(!bytes.is_empty() && bytes.end <= layout.size());
        let frames = layout.frame_at(bytes.start)..layout.frame_at(bytes.end - 1).next();
        let open = engine.open(offer, &NewReader { frames, start, player })?;
        let engine = engine.clone();
        Ok(Self { engine, open, layout, left: bytes, frame: Vec::new(), abandoned: false })
    }

    /// The wait before play begins.
    pub(crate) fn wait(&self) -> Duration {
        self.open.wait
    }

    /// Tells the receiver that players read all of this title before they play any of it.
    pub(crate) fn note_read_whole_on_opening(&self) {
        self.engine.send(Command::ReadWholeOnOpening(self.open.session));
    }

    /// Makes the reader stop at byte `end`.
    pub(crate) fn until(mut self, end: u64) -> Self {
        self.left.end = end;
        self
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.left.is_empty()
    }

    /// Closes the reader, and tells the socket thread that no other reader will resume from here.
    pub(crate) fn abandon(mut self) {
        self.abandoned = true;
    }

    pub(crate) fn read(&mut self, timeout: Duration) -> Result<Chunk<'_>, Failure> {
        if self.is_finished() {
            return Ok(Chunk::End);
        }
        let OpenReader { session, reader, ref shared_store, not_before, consumes, .. } = self.open;
        let wait_left = not_before - self.engine.clock.now();
        if !wait_left.is_zero() {
            std::thread::sleep(wait_left.min(timeout));
            return Ok(Chunk::Pending);
        }
        let frame = self.layout.frame_at(self.left.start);
        let len = self.layout.frame_len(frame);
        if !shared_store.take(reader, frame, len, &mut self.frame, timeout)? {
            return Ok(Chunk::Pending);
        }
        let span = self.layout.span(frame);
        let taken = self.left.start..self.left.end.min(span.end);
        self.left.start = taken.end;
        if taken.end == span.end {
            if consumes {
                shared_store.discard_before(frame.next());
            }
            self.engine.send(Command::Advance(session, reader, frame.next()));
        }
        let in_frame = (taken.start - span.start) as usize..(taken.end - span.start) as usize;
        Ok(Chunk::Bytes(&self.frame[in_frame]))
    }
}

impl Drop for TitleReader {
    fn drop(&mut self) {
        self.open.shared_store.forget(self.open.reader);
        let close = if self.abandoned { Command::Abandon } else { Command::Close };
        self.engine.send(close(self.open.session, self.open.reader));
    }
}
