//! The socket thread: runs a [`Viewer`](crate::viewer::Viewer) for each title on the real clock and real sockets. It
//! never waits for a disk, a player or a sender.

mod discovery;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod handle;
mod last_reports;
mod session;
mod sessions;
mod slow_port_notice;
mod sockets;
mod status;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, TryRecvError, bounded};
use discovery::Discovery;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::{Interface, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment};
pub(crate) use handle::{Command, Handle, NewReader, OpenReader, SessionId};
use mio::{Events, Poll, Token};
use sessions::Sessions;
use sockets::SocketFactory;
pub(crate) use status::{Faults, Status};

use crate::catalogue::{Directory, PageSource, SharedDirectory};
use crate::options::Options;
use crate::report::{Drops, Report};
use crate::unicast::start_poller;
use crate::waker::Waker;

/// The poll's tokens. Those of sessions come after these.
const WAKER: Token = Token(0);
const DISCOVERY: Token = Token(1);
/// How often senders are checked for silence, and sessions for changes.
const TICK: Duration = Duration::from_millis(250);
/// How many batches are read from each socket before the sessions act on them.
const BATCHES_A_ROUND: usize = 16;

/// Starts the socket thread.
pub(crate) fn start(options: Options) -> anyhow::Result<Handle> {
    let (network, port) = (&options.network, options.network.port);
    let poll = Poll::new()?;
    let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
    let encryption = Encryption::load(network.secret.as_deref())?;
    let directory = Directory::new(network.no_unicast, network.trust.clone(), encryption);
    let directory = Arc::new(SharedDirectory::new(directory));
    let clock = Clock::start();

    let sockets = SocketFactory { registry: poll.registry(), token: DISCOVERY, port };
    let discover = || Discovery::open(network.interface.clone(), sockets);
    let discovery = if network.sender.is_empty() { Some(discover()?) } else { None };
    // A mistyped name is an error at once, with `--sender` too.
    Interface::select(network.interface.as_deref())?;
    start_poller(&network.sender, network.interface.as_deref(), &directory, clock)?;

    let (commands, queue) = bounded(256);
    let store = Arc::new(options.store.clone());
    let engine = Engine {
        poll,
        port,
        waker: Arc::clone(&waker),
        discovery,
        directory: Arc::clone(&directory),
        sessions: Sessions::new(options, Arc::clone(&waker)),
        buffer: ReceiveBuffer::default(),
        drops: Drops::default(),
    };
    let thread = thread::Builder::new().name("socket".into()).spawn(move || {
        if let Err(error) = engine.run(clock, &queue) {
            log::error!("cannot wait for packets: {error}");
        }
    })?;
    Ok(Handle { commands, waker, thread: Arc::new(thread), store, directory, clock })
}

struct Engine {
    poll: Poll,
    /// The senders' UDP port.
    port: u16,
    waker: Arc<Waker>,
    /// `None` if the user has named the senders.
    discovery: Option<Discovery>,
    directory: Arc<SharedDirectory>,
    sessions: Sessions,
    buffer: ReceiveBuffer,
    /// Announcements that were dropped. Each session counts its own packets.
    drops: Drops,
}

impl Engine {
    /// Runs until the last [`Handle`] is dropped.
    fn run(mut self, clock: Clock, commands: &Receiver<Command>) -> io::Result<()> {
        let mut events = Events::with_capacity(64);
        let mut readable = HashSet::new();
        let mut taken = Vec::new();
        let (mut wake, mut next_tick) = (Moment::ZERO, Moment::ZERO);
        loop {
            let timeout = if readable.is_empty() { wake - clock.now() } else { Duration::ZERO };
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => readable.extend(events.iter().map(|event| event.token())),
            }
            let now = clock.now();
            let delay_of =
                |token: &Token| Some(self.sessions.get(SessionId(*token))?.max_read_delay());
            let read_delay = readable.iter().filter_map(delay_of).min();
            // Each socket and the command queue get a bounded turn, so that a flood on one starves no other.
            for _ in 0..BATCHES_A_ROUND {
                readable.retain(|token| self.receive(now, *token));
            }
            for _ in 0..=commands.len() {
                match commands.try_recv() {
                    Ok(command) => taken.push(command),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
            // A reader may have taken a frame that the store has just recovered. The viewer must learn of the frame
            // first, or it would not count it as late.
            if !taken.is_empty() {
                self.sessions.each(|_, it| it.intake.sync_with_store(now));
            }
            for command in taken.drain(..) {
                self.handle_command(now, command);
            }
            if now >= next_tick {
                self.tick(now);
                next_tick = now + TICK;
            }
            wake = next_tick.min(self.sessions.allocate_layers(now));
            self.sessions.each(|SessionId(token), session| {
                let sockets =
                    SocketFactory { registry: self.poll.registry(), token, port: self.port };
                wake = wake.min(session.act(now, sockets, &self.waker)?);
                Ok(())
            });
            // Waking up costs more CPU than a few dozen packets do, so they are left to gather in the sockets.
            if let Some(delay) = read_delay
                && readable.is_empty()
            {
                self.waker.park(wake.min(now + delay) - clock.now());
            }
        }
    }

    /// Reads one batch from the sockets with this token, and says whether there may be more.
    fn receive(&mut self, now: Moment, token: Token) -> bool {
        if let Some(session) = self.sessions.get(SessionId(token)) {
            return session.receive(now, &mut self.buffer);
        }
        let (DISCOVERY, Some(discovery)) = (token, &mut self.discovery) else { return false };
        discovery.receive(&mut self.buffer, |interface, datagram| {
            let source = PageSource::Multicast(interface);
            let result = self.directory.lock().handle_page(now, source, datagram);
            result.unwrap_or_else(|error| self.drops.count(error));
            self.directory.changed.notify_all();
        })
    }

    fn handle_command(&mut self, now: Moment, command: Command) {
        let sessions = &mut self.sessions;
        match command {
            Command::Open(offer, reader, spill, reply) => {
                _ = reply.try_send(sessions.open_reader(now, *offer, reader, spill));
            }
            Command::Playback(player, playback) => sessions.handle_playback(now, player, playback),
            Command::ReadWholeOnOpening(id) => {
                sessions.with(id, |it| it.intake.viewer.readers.read_whole_on_opening = true);
            }
            Command::Advance(id, reader, next) => {
                sessions.with(id, |it| it.intake.viewer.handle_progress(now, reader, next));
            }
            Command::Close(id, reader) => {
                sessions.with(id, |it| it.intake.viewer.handle_close(now, reader))
            }
            Command::Abandon(id, reader) => sessions.with(id, |it| it.abandon(reader)),
            Command::Status(title, reply) => _ = reply.try_send(sessions.status(now, title)),
            Command::Report(reply) => {
                _ = reply.try_send(
                    sessions.report().and(Report { drops: self.drops, ..Report::default() }),
                )
            }
            Command::Faults(reply) => {
                let discovery = self.discovery.as_ref().and_then(|it| it.failure.clone());
                _ = reply.try_send(Faults { discovery, joining: sessions.join_failure() });
            }
            #[cfg(test)]
            Command::Run(bug) => bug(),
        }
    }

    fn tick(&mut self, now: Moment) {
        if let Some(discovery) = &mut self.discovery {
            let registry = self.poll.registry();
            discovery.tick(now, SocketFactory { registry, token: DISCOVERY, port: self.port });
        }
        self.sessions.tick(now, &mut self.directory.lock());
        self.sessions.close_idle(now);
    }
}
