//! The socket thread, which runs the [`Scheduler`](crate::schedule::Scheduler) on the real clock and a real socket.
//! This file starts it and its two helper threads, and defines the commands that other threads send it.

mod announcer;
mod deferred;
mod event_loop;
mod journal_writer;
mod packetizer;
mod record_cache;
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

/// What the socket thread needs to start transmitting a title.
pub(crate) struct TitleToTransmit {
    pub(crate) plan: TitlePlan,
    pub(crate) packetizer: Packetizer,
    pub(crate) groups: GroupBlock,
    /// For an always-on title: its journal, and when each frame was last sent if a previous run recorded that.
    pub(crate) journal: Option<(Journal, Option<Vec<LastSent>>)>,
}

/// What other threads ask of the socket thread.
pub(crate) enum SocketCommand {
    Add(Box<TitleToTransmit>),
    /// Sends a title to other multicast groups from now on.
    Move(TitleId, GroupBlock),
    Remove(TitleId),
    /// Takes or renews a lease. The reply, if the title is active, is the scheme's directions and each layer's bps.
    Renew(TitleId, LeaseId, Renewal, Sender<(Directions, Vec<u64>)>),
    EndLease(TitleId, LeaseId),
    /// Replaces the catalogue that is being announced.
    Announce(Arc<Catalogue>),
    /// Sends one datagram to the announcement group.
    Notify(Vec<u8>),
    /// Closes the channel, which tells its receiver that all earlier commands have been carried out.
    Barrier(Sender<()>),
}

/// The handle of the socket thread. That thread and its helpers end soon after the handle is dropped.
pub(crate) struct TransmitThread {
    commands: Sender<SocketCommand>,
    thread: JoinHandle<()>,
}

impl TransmitThread {
    pub(crate) fn start(network: &Network, stats: Arc<SenderStats>) -> io::Result<Self> {
        let (read_ahead, upcoming_frames) = bounded(32);
        let (journal_writer, journal_batches) = bounded(256);
        let (commands, incoming_commands) = bounded(256);
        let clock = stats.clock;
        let event_loop = EventLoop::new(network, stats, read_ahead, journal_writer)?;
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("read-ahead").spawn(move || {
            for (packetizer, frame) in upcoming_frames.iter().flatten() {
                packetizer.read_ahead(clock.now(), frame);
            }
        })?;
        named("journal").spawn(move || journal_writer::run(&journal_batches))?;
        let thread = named("socket").spawn(move || event_loop.run(&incoming_commands))?;
        Ok(Self { commands, thread })
    }

    /// Returns a function that blocks until all commands so far have been carried out. Call it with no lock held.
    pub(crate) fn barrier(&self) -> impl FnOnce() + use<> {
        let (channel, closed) = bounded(0);
        let _ = self.command(SocketCommand::Barrier(channel));
        move || _ = closed.recv()
    }

    /// Fails if the socket thread has panicked.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.thread.is_finished(), STOPPED);
        Ok(())
    }

    pub(crate) fn command(&self, command: SocketCommand) -> anyhow::Result<()> {
        self.commands.send(command).map_err(|_| anyhow!(STOPPED))?;
        self.thread.thread().unpark();
        Ok(())
    }
}
