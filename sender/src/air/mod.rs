//! The socket thread: runs the [`Scheduler`] on the real clock and a real socket.

mod announcer;
mod outlet;
mod read_ahead;
mod reel;
mod scribe;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

pub(crate) use announcer::Announcer;
use arrayvec::ArrayVec;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use fuzzycast_common::lease::{Directions, LeaseId, Terms};
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{Clock, Moment};
use outlet::{BATCH, Cargo, Outlet};
pub(crate) use reel::Reel;
use scribe::Note;

use crate::journal::Journal;
use crate::options::Network;
use crate::schedule::{LastSent, Scheduler, Search, TitleKey};
use crate::scheme::TitlePlan;

/// The scheduler does not count the tag that encryption adds to each packet.
const ROOM_FOR_TAGS: f64 = 0.985;

/// What the socket thread has done.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    /// Sent, with Ethernet, IPv4 and UDP headers.
    pub(crate) wire_bytes: AtomicU64,
    /// Frames that left after their guard was spent.
    pub(crate) late_frames: AtomicU64,
}

/// All that it takes to put a title on the air.
pub(crate) struct Airing {
    pub(crate) plan: TitlePlan,
    pub(crate) reel: Reel,
    pub(crate) groups: GroupBlock,
    /// If it is to be checkpointed, with what an earlier run left.
    pub(crate) journal: Option<(Journal, Option<Vec<LastSent>>)>,
}

/// What other threads ask of the socket thread.
pub(crate) enum Command {
    Add(Box<Airing>),
    Move(TitleId, GroupBlock),
    Remove(TitleId),
    Lease(TitleId, LeaseId, Terms, Sender<Directions>),
    EndLease(TitleId, LeaseId),
    Announce(Announcer),
}

/// Starts the socket thread and its helpers. They end when the last handle is dropped.
pub(crate) fn start(network: &Network, counters: Arc<Counters>) -> io::Result<Sender<Command>> {
    let outlet = Outlet::open(network, Arc::clone(&counters))?;
    let clock = Clock::start();
    let max_rate = (network.max_rate - Announcer::budget(network.max_rate))
        * if network.secrecy.is_secret() { ROOM_FOR_TAGS } else { 1.0 };
    let (read_ahead, batches) = bounded(16);
    let (scribe, notes) = bounded(256);
    let air = Air {
        scheduler: Scheduler::new(clock.now(), network.packet_size, max_rate, Search::default()),
        announcer: Announcer::default(),
        keys: HashMap::new(),
        titles: HashMap::new(),
        outlet,
        read_ahead,
        read_until: clock.now(),
        scribe,
        notes: Vec::new(),
        notes_due: Moment::ZERO,
        counters,
        complaints: Throttle::default(),
    };
    let (commands, inbox) = bounded(64);
    thread::Builder::new()
        .name("read-ahead".into())
        .spawn(move || read_ahead::run(clock, &batches))?;
    thread::Builder::new().name("scribe".into()).spawn(move || scribe::run(&notes))?;
    thread::Builder::new().name("socket".into()).spawn(move || air.run(clock, &inbox))?;
    Ok(commands)
}

struct Title {
    reel: Arc<Reel>,
    groups: GroupBlock,
    journalled: bool,
}

struct Air {
    scheduler: Scheduler,
    announcer: Announcer,
    keys: HashMap<TitleId, TitleKey>,
    titles: HashMap<TitleKey, Title>,
    outlet: Outlet,
    read_ahead: Sender<read_ahead::Batch>,
    /// The disk has been asked for the frames booked before this.
    read_until: Moment,
    scribe: Sender<(Moment, Vec<Note>)>,
    /// For the scribe, who gets them at `notes_due`.
    notes: Vec<Note>,
    notes_due: Moment,
    counters: Arc<Counters>,
    complaints: Throttle,
}

impl Air {
    /// Sleeps on the command channel, not in a poller, whose timeouts are whole milliseconds: at a
    /// gigabit, one millisecond is a burst of 125 kB.
    fn run(mut self, clock: Clock, commands: &Receiver<Command>) {
        loop {
            self.transmit(clock.now());
            let wake = self.announcer.next_wake().min(if self.outlet.is_down() {
                Moment::NEVER
            } else {
                self.scheduler.next_wake()
            });
            match commands.recv_timeout(wake - clock.now()) {
                Ok(command) => self.obey(clock.now(), command),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn obey(&mut self, now: Moment, command: Command) {
        match command {
            Command::Add(airing) => {
                let Airing { plan, reel, groups, journal } = *airing;
                let key = self.scheduler.resume_title(
                    now,
                    plan,
                    journal.as_ref().and_then(|(_, history)| history.as_deref()),
                );
                self.keys.insert(reel.index.id, key);
                self.titles.insert(
                    key,
                    Title { reel: Arc::new(reel), groups, journalled: journal.is_some() },
                );
                self.notes
                    .extend(journal.map(|(journal, history)| Note::Begin(key, journal, history)));
            }
            Command::Move(id, groups) => {
                self.keys
                    .get(&id)
                    .and_then(|key| self.titles.get_mut(key))
                    .into_iter()
                    .for_each(|title| title.groups = groups);
            }
            Command::Remove(id) => {
                if let Some(key) = self.keys.remove(&id) {
                    self.notes.extend(
                        self.titles
                            .remove(&key)
                            .filter(|title| title.journalled)
                            .map(|_| Note::End(key)),
                    );
                    self.scheduler.remove_title(key);
                }
            }
            Command::Lease(id, lease, terms, reply) => {
                if let Some(&key) = self.keys.get(&id) {
                    let _ = reply.try_send(self.scheduler.handle_lease(now, key, lease, terms));
                }
            }
            Command::EndLease(id, lease) => {
                if let Some(&key) = self.keys.get(&id) {
                    self.scheduler.handle_lease_end(now, key, lease);
                }
            }
            Command::Announce(announcer) => self.announcer = announcer,
        }
    }

    fn transmit(&mut self, now: Moment) {
        if let Some(page) = self.announcer.poll_page(now) {
            self.outlet.announce(page);
        }
        self.read_ahead(now);
        self.checkpoint(now);

        let mut cargo = ArrayVec::<_, BATCH>::new();
        while !cargo.is_full()
            && !self.outlet.is_down()
            && let Some(burst) = self.scheduler.poll_burst(now)
        {
            if burst.is_late(now) {
                let late = self.counters.late_frames.fetch_add(1, Relaxed) + 1;
                if self.complaints.allows(now) {
                    log::warn!(
                        "frames are leaving late ({late} so far); the CPU, the disk or --max-rate is too slow"
                    );
                }
            }
            let Title { reel, groups, journalled } = &self.titles[&burst.title];
            if burst.last && *journalled {
                match (self.notes.last_mut(), (burst.title, burst.frame, burst.booked)) {
                    (Some(Note::Sent(all)), sent) => all.push(sent),
                    (_, sent) => self.notes.push(Note::Sent(vec![sent])),
                }
            }
            cargo.push(Cargo { group: groups.group(burst.channel), reel, burst });
        }
        self.outlet.send(now, &mut cargo);
    }

    fn checkpoint(&mut self, now: Moment) {
        if now >= self.notes_due && !self.notes.is_empty() {
            self.notes_due = now + scribe::EVERY;
            if let Err(refused) = self.scribe.try_send((now, std::mem::take(&mut self.notes))) {
                // The disk is a minute behind. Frames that go unnoted are merely sent again.
                self.notes = refused.into_inner().1;
                self.notes.retain(|note| !matches!(note, Note::Sent(_)));
            }
        }
    }

    fn read_ahead(&mut self, now: Moment) {
        const STEP: Duration = Duration::from_millis(100);
        let until = now + read_ahead::LEAD;
        if until - self.read_until >= STEP {
            let frames = self.scheduler.upcoming(self.read_until.max(now), until);
            let batch =
                frames.map(|(key, frame)| (Arc::clone(&self.titles[&key].reel), frame)).collect();
            // If the disk is this far behind, more requests would not help it.
            let _ = self.read_ahead.try_send(batch);
            self.read_until = until;
        }
    }
}
