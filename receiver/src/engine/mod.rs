//! The socket thread: runs a [`Viewer`](crate::viewer::Viewer) for each title on the real clock and
//! real sockets. It never waits for a disk, a player or a sender.

mod discovery;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod handle;
mod intake;
mod memberships;
mod players;
mod requests;
mod session;
mod sessions;
mod slow_port;
mod status;
#[cfg(test)]
pub(crate) mod tests;
mod watchdog;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, TryRecvError, bounded};
use discovery::Discovery;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::{Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment};
pub(crate) use handle::{Command, Handle, NewReader, OpenReader, SessionId};
use mio::{Events, Poll, Registry, Token};
use sessions::Sessions;
pub(crate) use status::{Faults, Status};

use crate::catalogue::{Directory, PageSource, SharedDirectory};
use crate::options::Options;
use crate::report::{Drops, Report};
use crate::unicast::start_poller;
use crate::waker::Waker;

const WAKER: Token = Token(0);
const DISCOVERY: Token = Token(1);
/// How often senders are checked for silence and sessions for changes.
const TICK: Duration = Duration::from_millis(250);

/// How often each socket is read before the sessions act.
const BATCHES_A_ROUND: usize = 16;

/// What it takes to open a socket that the engine will hear.
#[derive(Clone, Copy)]
struct Sockets<'a> {
    registry: &'a Registry,
    waker: &'a Arc<Waker>,
    token: Token,
    port: u16,
}

impl Sockets<'_> {
    fn listen(self, interface: &Interface) -> io::Result<Listener> {
        Listener::open(interface, self.port, self.registry, self.token)
    }
}

struct Reactor {
    poll: Poll,
    waker: Arc<Waker>,
    port: u16,
}

impl Reactor {
    fn sockets(&self, token: Token) -> Sockets<'_> {
        Sockets { registry: self.poll.registry(), waker: &self.waker, token, port: self.port }
    }
}

/// Starts the socket thread.
pub(crate) fn start(options: Options) -> anyhow::Result<Handle> {
    let (poll, network) = (Poll::new()?, &options.network);
    let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
    let reactor = Reactor { poll, waker: Arc::clone(&waker), port: network.port };
    let encryption = Encryption::load(network.secret.as_deref())?;
    let directory = Directory::new(network.no_unicast, network.trust.clone(), encryption);
    let directory = Arc::new(SharedDirectory::new(directory));
    let clock = Clock::start();

    let discover = || Discovery::open(network.interface.clone(), reactor.sockets(DISCOVERY));
    let discovery = network.sender.is_empty().then(discover).transpose()?;
    // A mistyped name is an error at once, with `--sender` too.
    Interface::select(network.interface.as_deref())?;
    start_poller(&network.sender, network.interface.as_deref(), &directory, clock)?;

    let (commands, orders) = bounded(256);
    let store = Arc::new(options.store.clone());
    let (sessions, inbox, drops) = (
        Sessions::new(options, Arc::clone(&reactor.waker)),
        ReceiveBuffer::default(),
        Drops::default(),
    );
    let engine =
        Engine { reactor, discovery, directory: Arc::clone(&directory), sessions, inbox, drops };
    let thread = thread::Builder::new().name("socket".into()).spawn(move || {
        engine
            .run(clock, &orders)
            .unwrap_or_else(|error| log::error!("cannot wait for packets: {error}"));
    })?;
    Ok(Handle { commands, waker, thread: Arc::new(thread), store, directory, clock })
}

struct Engine {
    reactor: Reactor,
    /// None if the user has named the senders.
    discovery: Option<Discovery>,
    directory: Arc<SharedDirectory>,
    sessions: Sessions,
    inbox: ReceiveBuffer,
    drops: Drops,
}

impl Engine {
    fn run(mut self, clock: Clock, commands: &Receiver<Command>) -> io::Result<()> {
        let (mut events, mut readable) = (Events::with_capacity(64), HashSet::new());
        let (mut wake, mut next_tick, mut taken) = (Moment::ZERO, Moment::ZERO, Vec::new());
        loop {
            let timeout = if readable.is_empty() { wake - clock.now() } else { Duration::ZERO };
            match self.reactor.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => readable.extend(events.iter().map(|event| event.token())),
            }
            let now = clock.now();
            let patience = readable
                .iter()
                .filter_map(|it| self.sessions.get(SessionId(*it)).map(|it| it.patience()))
                .min();
            // The sockets take turns, and so does all else, so that a flood on one starves nothing.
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
            // A reader may have taken a mended frame, whose lateness must be judged first.
            if !taken.is_empty() {
                self.sessions.each(|_, session| session.intake.exchange(now, &mut self.drops));
            }
            taken.drain(..).for_each(|command| self.obey(now, command));
            if now >= next_tick {
                self.tick(now);
                next_tick = now + TICK;
            }
            wake = next_tick.min(self.sessions.choose_layers(now));
            self.sessions.each(|id, session| {
                session
                    .act(now, self.reactor.sockets(id.0), &mut self.drops)
                    .map(|at| wake = wake.min(at))
            });
            // Waking up costs more than a few dozen packets do, so they are left to gather.
            if let Some(patience) = patience.filter(|_| readable.is_empty()) {
                self.reactor.waker.park(wake.min(now + patience) - clock.now());
            }
        }
    }

    /// Says whether there may be more.
    fn receive(&mut self, now: Moment, token: Token) -> bool {
        if let Some(session) = self.sessions.get(SessionId(token)) {
            return session.receive(now, &mut self.inbox, &mut self.drops);
        }
        let Some(discovery) = self.discovery.as_mut().filter(|_| token == DISCOVERY) else {
            return false;
        };
        discovery.receive(&mut self.inbox, |interface, datagram| {
            let result =
                self.directory.lock().handle_page(now, PageSource::Multicast(interface), datagram);
            result.unwrap_or_else(|error| self.drops.count(error));
            self.directory.changed.notify_all();
        })
    }

    fn obey(&mut self, now: Moment, command: Command) {
        match command {
            Command::Open(offer, reader, spill, reply) => {
                _ = reply.try_send(self.sessions.seat(now, *offer, reader, spill))
            }
            Command::Playback(player, playback) => {
                self.sessions.handle_playback(now, player, playback)
            }
            Command::ReadWholeOnOpening(id) => {
                if let Some(session) = self.sessions.get(id) {
                    session.intake.viewer.set_read_whole_on_opening();
                }
            }
            Command::Advance(id, reader, next) => {
                self.sessions
                    .get(id)
                    .into_iter()
                    .for_each(|it| it.intake.viewer.handle_progress(now, reader, next));
            }
            Command::Close(id, reader) => {
                self.sessions
                    .get(id)
                    .into_iter()
                    .for_each(|it| it.intake.viewer.handle_close(now, reader));
            }
            Command::Abandon(id, reader) => {
                self.sessions.get(id).into_iter().for_each(|it| it.abandon(reader))
            }
            Command::Status(title, reply) => _ = reply.try_send(self.sessions.status(now, title)),
            Command::Report(reply) => {
                _ = reply.try_send(Report { drops: self.drops, ..self.sessions.report() })
            }
            Command::Faults(reply) => {
                let discovery =
                    self.discovery.as_ref().and_then(|discovery| discovery.failure.clone());
                _ = reply.try_send(Faults { discovery, joining: self.sessions.join_failure() })
            }
            #[cfg(test)]
            Command::Run(bug) => bug(),
        }
    }

    fn tick(&mut self, now: Moment) {
        if let Some(discovery) = &mut self.discovery {
            discovery.tick(now, self.reactor.sockets(DISCOVERY));
        }
        self.sessions.tick(now, &mut self.directory.lock());
        self.sessions.tidy(now);
    }
}
