//! Reads titles, and paths through stories, in order.

mod journey;
mod tap;

use std::time::Duration;

pub(crate) use journey::{Itinerary, Journey};
pub(crate) use tap::Tap;

use crate::shelf::Failure;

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

    /// Tells the receiver that players read all of this title before they play any of it.
    pub(crate) fn note_read_whole_on_opening(&self) {
        match &self.0 {
            Way::Film(tap) => tap.note_read_whole_on_opening(),
            Way::Story(journey) => journey.current.note_read_whole_on_opening(),
        }
    }
}
