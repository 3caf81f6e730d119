use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::bounded;
use fuzzycast_common::title::Layout;
use parking_lot::Mutex;

use crate::engine::{Command, Handle, Progress, Seat};
use crate::report::Report;
use crate::shelf::{Failure, Shelf};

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
        if !self.seat.shelf.take(self.seat.reader, frame, &mut self.frame, patience)? {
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

    /// A view of the title's reception, for another thread.
    pub fn monitor(&self) -> Monitor {
        Monitor {
            engine: self.engine.clone(),
            shelf: Arc::clone(&self.seat.shelf),
            progress: Arc::clone(&self.seat.progress),
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.seat.shelf.forget(self.seat.reader);
        self.engine.send(Command::Close(self.seat.session, self.seat.reader));
    }
}

/// Watches the reception of a title.
pub struct Monitor {
    engine: Handle,
    shelf: Arc<Shelf>,
    progress: Arc<Mutex<Progress>>,
}

impl Monitor {
    /// How it was going a moment ago.
    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// How it has gone so far.
    pub fn report(&self) -> Report {
        let (reply, done) = bounded(1);
        self.engine.send(Command::Sync(reply));
        let _ = done.recv();
        Report::new(&self.progress(), self.shelf.disk_stats())
    }
}
