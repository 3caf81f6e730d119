use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::Layout;

use crate::engine::{Command, Handle, Seat};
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

/// Reads part of a title in order. It may pause for as long as it likes.
pub struct Reader {
    engine: Handle,
    seat: Seat,
    layout: Layout,
    left: Range<u64>,
    frame: Vec<u8>,
}

impl Reader {
    pub(crate) fn new(engine: Handle, seat: Seat, layout: Layout, bytes: Range<u64>) -> Self {
        Self { engine, seat, layout, left: bytes, frame: Vec::new() }
    }

    /// Waits up to `patience` for the next frame.
    pub fn read(&mut self, patience: Duration) -> Result<Chunk<'_>, Failure> {
        if self.left.is_empty() {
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

impl Drop for Reader {
    fn drop(&mut self) {
        self.seat.shelf.forget(self.seat.reader);
        self.engine.send(Command::Close(self.seat.session, self.seat.reader));
    }
}
