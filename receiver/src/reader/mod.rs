//! Reads titles, and paths through stories, in order.

mod story;
mod title;

use std::time::Duration;

pub(crate) use story::StoryReader;
pub(crate) use title::TitleReader;

use crate::shared_store::Failure;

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
pub struct Reader(pub(crate) ReaderKind);

pub(crate) enum ReaderKind {
    Film(TitleReader),
    Story(Box<StoryReader>),
}

impl Reader {
    /// Waits up to `patience` for the next frame.
    pub fn read(&mut self, patience: Duration) -> Result<Chunk<'_>, Failure> {
        match &mut self.0 {
            ReaderKind::Film(tap) => tap.read(patience),
            ReaderKind::Story(journey) => journey.read(patience),
        }
    }

    /// Tells the receiver that players read all of this title before they play any of it.
    pub(crate) fn note_read_whole_on_opening(&self) {
        match &self.0 {
            ReaderKind::Film(tap) => tap.note_read_whole_on_opening(),
            ReaderKind::Story(journey) => journey.current.note_read_whole_on_opening(),
        }
    }
}
