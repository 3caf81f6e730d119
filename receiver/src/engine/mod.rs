//! The socket thread: runs a [`Viewer`](crate::viewer::Viewer) for each title on the real clock and
//! real sockets. It never waits for a disk or a player.

mod drops;
mod intake;
mod scout;
mod session;
mod tuner;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded};
pub use drops::Drops;
use fuzzycast_common::net::Inbox;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{ByteSize, Clock, Moment};
use fuzzycast_common::wire::{Packet, WireError};
use mio::{Events, Poll, Token, Waker};
use parking_lot::{Condvar, Mutex};
use scout::Scout;
use session::Session;

use crate::directory::{Directory, Offer};
use crate::options::Options;
use crate::shelf::{Failure, Shelf};
use crate::viewer::{LayerSet, ReaderId, Tally};

const WAKER: Token = Token(0);
const SCOUT: Token = Token(1);
/// How often senders are checked for silence and sessions for changes.
const TICK: Duration = Duration::from_millis(250);

/// Names a session. It is the token of the session's sockets, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SessionId(Token);

/// How the reception of a title is going.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Waits, stalls and bytes.
    pub tally: Tally,
    /// The layers that are joined.
    pub layers: LayerSet,
    /// Frames that are here, in memory or on disk.
    pub held_frames: u32,
    /// All that was heard by multicast, repeats included.
    pub heard_bytes: u64,
    /// What was thrown away.
    pub drops: Drops,
}

/// What a reader needs of its session.
pub(crate) struct Seat {
    pub(crate) session: SessionId,
    pub(crate) reader: ReaderId,
    pub(crate) shelf: Arc<Shelf>,
    /// As of the last tick, or the last [`Command::Sync`]. It outlives the session.
    pub(crate) progress: Arc<Mutex<Progress>>,
}

/// What other threads tell the socket thread.
pub(crate) enum Command {
    Open(Box<Offer>, Range<FrameIndex>, Sender<anyhow::Result<Seat>>),
    Advance(SessionId, ReaderId, FrameIndex),
    Close(SessionId, ReaderId),
    /// Brings every [`Progress`] up to date, and answers.
    Sync(Sender<()>),
}

/// The directory, for other threads to read and wait on.
#[derive(Default)]
pub(crate) struct Noticeboard {
    pub(crate) directory: Mutex<Directory>,
    pub(crate) changed: Condvar,
}

/// Other threads' end of the socket thread, which runs until the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Handle {
    commands: Sender<Command>,
    waker: Arc<Waker>,
    pub(crate) noticeboard: Arc<Noticeboard>,
    pub(crate) clock: Clock,
}

impl Handle {
    /// A socket thread that has stopped fails its shelves, which is how readers learn of it.
    pub(crate) fn send(&self, command: Command) {
        let _ = self.commands.send(command);
        let _ = self.waker.wake();
    }
}

/// Starts the socket thread.
pub(crate) fn start(options: Options) -> anyhow::Result<Handle> {
    let poll = Poll::new()?;
    let (commands, orders) = bounded(256);
    let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
    let handle = Handle { commands, waker, noticeboard: Arc::default(), clock: Clock::start() };
    let engine = Engine {
        scout: Scout::open(&options.network, poll.registry(), SCOUT)?,
        poll,
        options,
        noticeboard: Arc::clone(&handle.noticeboard),
        sessions: HashMap::new(),
        serial: SCOUT.0,
        inbox: Inbox::default(),
        drops: Drops::default(),
    };
    let clock = handle.clock;
    thread::Builder::new().name("socket".into()).spawn(move || {
        engine
            .run(clock, &orders)
            .unwrap_or_else(|error| log::error!("cannot wait for packets: {error}"));
    })?;
    Ok(handle)
}

struct Engine {
    options: Options,
    poll: Poll,
    scout: Scout,
    noticeboard: Arc<Noticeboard>,
    sessions: HashMap<SessionId, (Session, Arc<Mutex<Progress>>)>,
    /// The last number given to a session or a reader.
    serial: usize,
    inbox: Inbox,
    drops: Drops,
}

impl Engine {
    fn run(mut self, clock: Clock, commands: &Receiver<Command>) -> io::Result<()> {
        let (mut events, mut readable) = (Events::with_capacity(64), HashSet::new());
        let (mut wake, mut next_tick) = (Moment::ZERO, Moment::ZERO);
        loop {
            let timeout = if readable.is_empty() { wake - clock.now() } else { Duration::ZERO };
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => readable.extend(events.iter().map(|event| event.token())),
            }
            let now = clock.now();
            // One batch from each socket a round, so that a flood on one starves no other.
            readable.retain(|token| self.receive(now, *token));
            for _ in 0..=commands.len() {
                match commands.try_recv() {
                    Ok(command) => self.obey(now, command),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
            if now >= next_tick {
                self.tick(now);
                next_tick = now + TICK;
            }
            wake = next_tick;
            self.each_session(|_, session| session.act().map(|at| wake = wake.min(at)));
        }
    }

    /// Says whether there may be more.
    fn receive(&mut self, now: Moment, token: Token) -> bool {
        if let Some((session, _)) = self.sessions.get_mut(&SessionId(token)) {
            return session.receive(now, &mut self.inbox, &mut self.drops);
        }
        let mut more = false;
        for (interface, listener) in self.scout.listeners.iter().filter(|_| token == SCOUT) {
            more |= listener.receive(&mut self.inbox).unwrap_or(false);
            for datagram in self.inbox.datagrams() {
                let result = Packet::parse(datagram).and_then(|packet| match packet {
                    Packet::Announcement => self
                        .noticeboard
                        .directory
                        .lock()
                        .handle_announcement(now, interface, datagram),
                    _ => Err(WireError::Foreign),
                });
                result.unwrap_or_else(|error| self.drops.count(error));
                self.noticeboard.changed.notify_all();
            }
        }
        more
    }

    fn obey(&mut self, now: Moment, command: Command) {
        match command {
            Command::Open(offer, frames, reply) => {
                _ = reply.try_send(self.seat(now, *offer, frames))
            }
            Command::Advance(id, reader, next) => {
                if let Some((session, _)) = self.sessions.get_mut(&id) {
                    session.intake.viewer.handle_progress(now, reader, next);
                }
            }
            Command::Close(id, reader) => {
                if let Some((session, _)) = self.sessions.get_mut(&id) {
                    session.intake.viewer.handle_close(now, reader);
                }
            }
            Command::Sync(reply) => {
                self.publish();
                let _ = reply.try_send(());
            }
        }
    }

    /// Seats a reader in the title's session, which it opens if need be.
    fn seat(
        &mut self,
        now: Moment,
        offer: Offer,
        frames: Range<FrameIndex>,
    ) -> anyhow::Result<Seat> {
        self.serial += 1;
        let (reader, wait) =
            (ReaderId(self.serial as u64), self.options.wait.unwrap_or(offer.listing.wait));
        let open = self
            .sessions
            .iter()
            .find(|(_, (session, _))| session.intake.offer.is_same_title(&offer));
        let id = open.map_or(SessionId(Token(self.serial)), |(id, _)| *id);
        if !self.sessions.contains_key(&id) {
            let session = Session::open(
                offer,
                &self.options,
                self.options.store.memory,
                self.poll.registry(),
                id.0,
            )?;
            self.sessions.insert(id, (session, Arc::default()));
            self.share_memory();
        }
        let (session, progress) = self.sessions.get_mut(&id).expect("it is there by now");
        session.intake.viewer.handle_open(now, reader, frames, wait);
        Ok(Seat {
            session: id,
            reader,
            shelf: Arc::clone(&session.intake.keeper.shelf),
            progress: Arc::clone(progress),
        })
    }

    fn share_memory(&mut self) {
        let share = ByteSize(self.options.store.memory.0 / self.sessions.len().max(1) as u64);
        self.sessions.values_mut().for_each(|(session, _)| session.set_memory(share));
    }

    fn tick(&mut self, now: Moment) {
        self.noticeboard.directory.lock().expire(now);
        self.publish();
        self.each_session(|context, session| {
            let whereabouts = context.noticeboard.directory.lock().follow(&session.intake.offer);
            session.follow(now, whereabouts, context.port, context.registry, context.token)
        });
    }

    fn publish(&self) {
        self.sessions
            .values()
            .for_each(|(session, progress)| *progress.lock() = session.progress(self.drops));
    }

    /// Gives each session a turn, and ends those that fail.
    fn each_session(
        &mut self,
        mut turn: impl FnMut(Context<'_>, &mut Session) -> Result<(), Failure>,
    ) {
        let mut failed = Vec::new();
        for (id, (session, _)) in &mut self.sessions {
            let context = Context {
                noticeboard: &self.noticeboard,
                port: self.options.network.port,
                registry: self.poll.registry(),
                token: id.0,
            };
            failed.extend(turn(context, session).err().map(|failure| (*id, failure)));
        }
        for (id, failure) in failed {
            if let Some((session, _)) = self.sessions.remove(&id) {
                session.intake.keeper.finish(failure);
            }
            self.share_memory();
        }
    }
}

struct Context<'a> {
    noticeboard: &'a Noticeboard,
    port: u16,
    registry: &'a mio::Registry,
    token: Token,
}
