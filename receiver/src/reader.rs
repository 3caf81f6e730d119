use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::Layout;

use crate::engine::{Command, Handle, Seat};
use crate::journey::Journey;
use crate::offer::Offer;
use crate::shelf::Failure;
use crate::viewer::Start;

/// What a [`Reader`] has for its caller.
#[derive(Debug, PartialEq, Eq)]
pub enum Chunk<'a> {
    /// The next bytes, checked.
    Bytes(&'a [u8]),
    /// They have not come yet.
    Pending,
    /// That was all.
    End,
}

/// Reads part of a title, or of a path through a story, in order. It may pause for as long as it
/// likes.
pub struct Reader(pub(crate) Way);

pub(crate) enum Way {
    Film(Tap),
    Story(Box<Journey>),
}

impl Reader {
    /// Waits up to `patience` for the next frame.
    pub fn read(&mut self, patience: Duration) -> Result<Chunk<'_>, Failure> {
        match &mut self.0 {
            Way::Film(tap) => tap.read(patience),
            Way::Story(journey) => journey.read(patience),
        }
    }
}

/// One line of deadlines on one title, and the bytes that come of it.
pub(crate) struct Tap {
    engine: Handle,
    seat: Seat,
    layout: Layout,
    left: Range<u64>,
    frame: Vec<u8>,
    abandoned: bool,
}

impl Tap {
    /// Without a `start`, it waits as the user or the sender says.
    pub(crate) fn open(
        engine: Handle,
        offer: &Offer,
        bytes: Range<u64>,
        start: Option<Start>,
    ) -> anyhow::Result<Self> {
        offer.check_playable()?;
        let layout = offer.listing.layout;
        assert!(!bytes.is_empty() && bytes.end <= layout.size());
        let frames = layout.frame_at(bytes.start)..layout.frame_at(bytes.end - 1).next();
        let offer = Box::new(Offer { portions: None, ..offer.clone() });
        let seat = engine.ask(|reply| Command::Open(offer, frames, start, reply))??;
        Ok(Self { engine, seat, layout, left: bytes, frame: Vec::new(), abandoned: false })
    }

    /// How long it waits before it plays.
    pub(crate) fn wait(&self) -> Duration {
        self.seat.wait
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
        let frame = self.layout.frame_at(self.left.start);
        if !self.seat.shelf.take(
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
            self.engine.send(Command::Advance(self.seat.session, self.seat.reader, frame.next()));
        }
        Ok(Chunk::Bytes(
            &self.frame[(taken.start - span.start) as usize..(taken.end - span.start) as usize],
        ))
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.seat.shelf.forget(self.seat.reader);
        let close = if self.abandoned { Command::Abandon } else { Command::Close };
        self.engine.send(close(self.seat.session, self.seat.reader));
    }
}
