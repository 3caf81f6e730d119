//! Reads titles, and paths through stories, in order.

mod story;
mod title;

use std::time::Duration;

pub(crate) use story::StoryReader;
pub(crate) use title::TitleReader;

use crate::shared_store::Failure;

/// The result of one [`Reader::read`].
#[derive(Debug, PartialEq, Eq)]
pub enum Chunk<'a> {
    /// The next bytes, at most one frame of them, verified against the sender's signature.
    Bytes(&'a [u8]),
    /// The next bytes are not available yet. Call again.
    Pending,
    /// The whole range has been read.
    End,
}

/// Reads a range of a title, or of a path through a story, in order. [`Receiver::open`](crate::Receiver::open)
/// makes one. The caller may pause between reads for any length of time. Dropping the reader closes it.
pub struct Reader(pub(crate) ReaderKind);

pub(crate) enum ReaderKind {
    Film(TitleReader),
    Story(Box<StoryReader>),
}

impl Reader {
    /// Returns the next bytes, blocking for up to about `timeout` until they arrive.
    ///
    /// # Errors
    /// If the next frame will never come: the title was withdrawn, its sender is full or has been gone for a
    /// minute, the store has failed, or the receiver has stopped. Frames that have arrived are returned first.
    pub fn read(&mut self, timeout: Duration) -> Result<Chunk<'_>, Failure> {
        match &mut self.0 {
            ReaderKind::Film(title) => title.read(timeout),
            ReaderKind::Story(story) => story.read(timeout),
        }
    }

    /// Tells the receiver that players read all of this title before they play any of it.
    pub(crate) fn note_read_whole_on_opening(&self) {
        match &self.0 {
            ReaderKind::Film(title) => title.note_read_whole_on_opening(),
            ReaderKind::Story(story) => story.current.note_read_whole_on_opening(),
        }
    }
}
