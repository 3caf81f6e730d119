use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::Layout;

use super::Chunk;
use crate::catalogue::Offer;
use crate::engine::{Command, Handle, NewReader, OpenReader};
use crate::shared_store::Failure;
use crate::viewer::{Player, Start};

/// One line of deadlines on one title, and the bytes that come of it.
pub(crate) struct TitleReader {
    engine: Handle,
    seat: OpenReader,
    layout: Layout,
    left: Range<u64>,
    frame: Vec<u8>,
    abandoned: bool,
}

impl TitleReader {
    /// Without a `start`, it waits as the user or the sender says.
    pub(crate) fn open(
        engine: Handle,
        offer: &Offer,
        bytes: Range<u64>,
        start: Option<Start>,
        player: Option<Player>,
    ) -> anyhow::Result<Self> {
        offer.check_playable()?;
        let layout = offer.listing.layout;
        assert!(!bytes.is_empty() && bytes.end <= layout.size());
        let frames = layout.frame_at(bytes.start)..layout.frame_at(bytes.end - 1).next();
        let seat = engine.open(offer, &NewReader { frames, start, player })?;
        Ok(Self { engine, seat, layout, left: bytes, frame: Vec::new(), abandoned: false })
    }

    /// How long it waits before it plays.
    pub(crate) fn wait(&self) -> Duration {
        self.seat.wait
    }

    /// Tells the receiver that players read all of this title before they play any of it.
    pub(crate) fn note_read_whole_on_opening(&self) {
        self.engine.send(Command::ReadWholeOnOpening(self.seat.session));
    }

    pub(crate) fn until(mut self, end: u64) -> Self {
        self.left.end = end;
        self
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.left.is_empty()
    }

    /// Closes it, knowing that nobody will come back for the rest.
    pub(crate) fn abandon(mut self) {
        self.abandoned = true;
    }

    pub(crate) fn read(&mut self, patience: Duration) -> Result<Chunk<'_>, Failure> {
        if self.is_finished() {
            return Ok(Chunk::End);
        }
        let early = self.seat.not_before - self.engine.clock.now();
        if !early.is_zero() {
            std::thread::sleep(early.min(patience));
            return Ok(Chunk::Pending);
        }
        let frame = self.layout.frame_at(self.left.start);
        if !self.seat.shared_store.take(
            self.seat.reader,
            frame,
            self.layout.frame_len(frame),
            &mut self.frame,
            patience,
        )? {
            return Ok(Chunk::Pending);
        }
        let span = self.layout.span(frame);
        let taken = self.left.start..self.left.end.min(span.end);
        self.left.start = taken.end;
        if taken.end == span.end {
            if self.seat.consumes {
                self.seat.shared_store.discard_before(frame.next());
            }
            self.engine.send(Command::Advance(self.seat.session, self.seat.reader, frame.next()));
        }
        Ok(Chunk::Bytes(
            &self.frame[(taken.start - span.start) as usize..(taken.end - span.start) as usize],
        ))
    }
}

impl Drop for TitleReader {
    fn drop(&mut self) {
        self.seat.shared_store.forget(self.seat.reader);
        let close = if self.abandoned { Command::Abandon } else { Command::Close };
        self.engine.send(close(self.seat.session, self.seat.reader));
    }
}
