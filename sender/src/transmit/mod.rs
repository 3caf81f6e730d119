//! The socket thread: runs the [`Scheduler`](crate::schedule::Scheduler) on the real clock and a
//! real socket. This file is how other threads reach it.

mod announcer;
mod deferred;
mod event_loop;
mod journal_writer;
mod packetizer;
mod read_ahead;
mod socket;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{anyhow, ensure};
use crossbeam_channel::{Sender, bounded};
use event_loop::EventLoop;
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;
pub(crate) use packetizer::Packetizer;

use crate::calendar::LastSent;
use crate::catalogue::Catalogue;
use crate::config::Network;
use crate::scheme::TitlePlan;
use crate::state::Journal;
use crate::stats::SenderStats;

const STOPPED: &str = "the socket thread has stopped";

/// All that it takes to put a title on the air.
pub(crate) struct TitleToTransmit {
    pub(crate) plan: TitlePlan,
    pub(crate) packetizer: Packetizer,
    pub(crate) groups: GroupBlock,
    /// If it is to be checkpointed, with what an earlier run left.
    pub(crate) journal: Option<(Journal, Option<Vec<LastSent>>)>,
}

/// What other threads ask of the socket thread.
pub(crate) enum Command {
    Add(Box<TitleToTransmit>),
    Move(TitleId, GroupBlock),
    Remove(TitleId),
    /// Is answered with the scheme's directions, and what each layer carries.
    Lease(TitleId, LeaseId, Renewal, Sender<(Directions, Vec<u64>)>),
    EndLease(TitleId, LeaseId),
    Announce(Arc<Catalogue>),
    /// Sends one datagram to the announcement group.
    Notify(Vec<u8>),
    /// Is dropped once the commands before it have been carried out.
    Mark(Sender<()>),
}

/// The socket thread and its helpers end soon after this is dropped.
pub(crate) struct TransmitThread {
    commands: Sender<Command>,
    thread: JoinHandle<()>,
}

impl TransmitThread {
    pub(crate) fn start(network: &Network, stats: Arc<SenderStats>) -> io::Result<Self> {
        let ((read_ahead, batches), (journal_writer, notes)) = (bounded(32), bounded(256));
        let clock = stats.clock;
        let (event_loop, (commands, inbox)) =
            (EventLoop::new(network, stats, read_ahead, journal_writer)?, bounded(256));
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("read-ahead").spawn(move || read_ahead::run(clock, &batches))?;
        named("journal").spawn(move || journal_writer::run(&notes))?;
        let thread = named("socket").spawn(move || event_loop.run(&inbox))?;
        Ok(Self { commands, thread })
    }

    /// Something to call, with no lock held, to wait until the commands so far have been carried out.
    pub(crate) fn mark(&self) -> impl FnOnce() + use<> {
        let (mark, passed) = bounded(0);
        let _ = self.command(Command::Mark(mark));
        move || _ = passed.recv()
    }

    /// Fails if the socket thread has panicked.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.thread.is_finished(), STOPPED);
        Ok(())
    }

    pub(crate) fn command(&self, command: Command) -> anyhow::Result<()> {
        self.commands.send(command).map_err(|_| anyhow!(STOPPED))?;
        self.thread.thread().unpark();
        Ok(())
    }
}
