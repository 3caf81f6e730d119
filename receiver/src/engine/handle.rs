//! How other threads talk to the socket thread.

use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use fuzzycast_common::title::{FrameIndex, TitleId};
use fuzzycast_common::units::{Clock, Moment};
use mio::Token;

use super::{Faults, Status};
use crate::catalogue::{Offer, SharedDirectory};
use crate::options::{SpillDir, StoreOptions};
use crate::report::Report;
use crate::shared_store::SharedStore;
use crate::viewer::{Playback, Player, PlayerId, ReaderId, Start};
use crate::waker::Waker;

const STOPPED: &str = "the socket thread has stopped";

/// Names a session. It is the token of the session's sockets, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SessionId(pub(super) Token);

/// What a new reader wants.
#[derive(Clone)]
pub(crate) struct NewReader {
    pub(crate) frames: Range<FrameIndex>,
    /// `None` means after the wait that the user or the sender has set.
    pub(crate) start: Option<Start>,
    pub(crate) player: Option<Player>,
}

/// What a reader needs of its session.
pub(crate) struct OpenReader {
    pub(crate) session: SessionId,
    pub(crate) reader: ReaderId,
    pub(crate) shared_store: Arc<SharedStore>,
    /// How long the reader waits before it plays.
    pub(crate) wait: Duration,
    /// It must not read before this.
    pub(crate) not_before: Moment,
    /// Whether a frame can be dropped as soon as this reader has passed it.
    pub(crate) consumes: bool,
}

/// What other threads tell the socket thread.
pub(crate) enum Command {
    /// Opens a reader. If the title has no session yet and no folder is given, the answer is `None`.
    Open(Box<Offer>, NewReader, Option<SpillDir>, Sender<anyhow::Result<Option<OpenReader>>>),
    Playback(PlayerId, Playback),
    /// Players read all of this session's title before they play any of it.
    ReadWholeOnOpening(SessionId),
    /// A reader has taken every frame before this one.
    Advance(SessionId, ReaderId, FrameIndex),
    Close(SessionId, ReaderId),
    /// Closes a reader whose place no other will take up.
    Abandon(SessionId, ReaderId),
    /// Asking for a title's status keeps its session from going idle.
    Status(TitleId, Sender<Option<Status>>),
    Report(Sender<Report>),
    Faults(Sender<Faults>),
    /// Stands in for a bug on the socket thread.
    #[cfg(test)]
    Run(Box<dyn FnOnce() + Send>),
}

/// The socket thread runs until the last clone of this is dropped.
#[derive(Clone)]
pub(crate) struct Handle {
    pub(super) commands: Sender<Command>,
    pub(super) waker: Arc<Waker>,
    pub(super) thread: Arc<JoinHandle<()>>,
    pub(super) store: Arc<StoreOptions>,
    pub(crate) directory: Arc<SharedDirectory>,
    pub(crate) clock: Clock,
}

impl Handle {
    /// Does nothing if the socket thread has stopped. Readers learn of that from their stores, which then fail.
    pub(crate) fn send(&self, command: Command) {
        let can_wait = matches!(command, Command::Advance(..)) && self.commands.len() < 64;
        let _ = self.commands.send(command);
        if can_wait { self.waker.wake_unless_parked() } else { self.waker.wake() }
    }

    pub(crate) fn ask<T>(&self, question: impl FnOnce(Sender<T>) -> Command) -> anyhow::Result<T> {
        let (reply, answer) = bounded(1);
        self.send(question(reply));
        loop {
            // A question that was queued when the thread ended is neither answered nor dropped.
            match answer.recv_timeout(Duration::from_millis(200)) {
                Ok(answer) => return Ok(answer),
                Err(RecvTimeoutError::Timeout) => self.check_running()?,
                Err(RecvTimeoutError::Disconnected) => bail!(STOPPED),
            }
        }
    }

    /// Opens a reader. A new session's spill folder is found on the caller's thread, since that may wait for a disk.
    pub(crate) fn open(&self, offer: &Offer, reader: &NewReader) -> anyhow::Result<OpenReader> {
        let open = |spill| {
            let offer = Box::new(Offer { portions: None, subtitles: Vec::new(), ..offer.clone() });
            self.ask(|reply| Command::Open(offer, reader.clone(), spill, reply))?
        };
        match open(None)? {
            Some(reader) => Ok(reader),
            None => Ok(open(Some(self.store.spill_dir()?))?.expect("it was given a folder")),
        }
    }

    /// Fails once the socket thread has ended, by a panic or an error.
    pub(crate) fn check_running(&self) -> anyhow::Result<()> {
        ensure!(!self.thread.is_finished(), STOPPED);
        Ok(())
    }

    /// What the socket thread knows to be wrong. It fails if that has no answer within `timeout`.
    pub(crate) fn faults(&self, timeout: Duration) -> anyhow::Result<Faults> {
        let (reply, answer) = bounded(1);
        let _ = self.commands.send_timeout(Command::Faults(reply), timeout);
        self.waker.wake();
        let faults = answer.recv_timeout(timeout);
        self.check_running()?;
        faults.ok().context("the socket thread is stuck")
    }
}
