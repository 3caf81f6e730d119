//! The socket thread: runs the [`Scheduler`] on the real clock and a real socket.

mod announcer;
mod outlet;
mod read_ahead;
mod reel;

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

use crate::options::Network;
use crate::schedule::{Scheduler, Search, TitleKey};
use crate::scheme::TitlePlan;

/// What the socket thread has done.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    /// Sent, with Ethernet, IPv4 and UDP headers.
    pub(crate) wire_bytes: AtomicU64,
    /// Frames that left after their guard was spent.
    pub(crate) late_frames: AtomicU64,
}

/// What other threads ask of the socket thread.
pub(crate) enum Command {
    Add(Box<TitlePlan>, Reel, GroupBlock),
    Remove(TitleId),
    Lease(TitleId, LeaseId, Terms, Sender<Directions>),
    EndLease(TitleId, LeaseId),
    Announce(Announcer),
}

/// Starts the socket thread and its read-ahead. They end when the last handle is dropped.
pub(crate) fn start(network: &Network, counters: Arc<Counters>) -> io::Result<Sender<Command>> {
    let outlet = Outlet::open(network, Arc::clone(&counters))?;
    let clock = Clock::start();
    let max_rate = network.max_rate - Announcer::budget(network.max_rate);
    let (read_ahead, batches) = bounded(16);
    let air = Air {
        scheduler: Scheduler::new(clock.now(), network.packet_size, max_rate, Search::default()),
        announcer: Announcer::default(),
        keys: HashMap::new(),
        titles: HashMap::new(),
        outlet,
        read_ahead,
        read_until: clock.now(),
        counters,
        complaints: Throttle::default(),
    };
    let (commands, inbox) = bounded(64);
    thread::Builder::new()
        .name("read-ahead".into())
        .spawn(move || read_ahead::run(clock, &batches))?;
    thread::Builder::new().name("socket".into()).spawn(move || air.run(clock, &inbox))?;
    Ok(commands)
}

struct Air {
    scheduler: Scheduler,
    announcer: Announcer,
    keys: HashMap<TitleId, TitleKey>,
    titles: HashMap<TitleKey, (Arc<Reel>, GroupBlock)>,
    outlet: Outlet,
    read_ahead: Sender<read_ahead::Batch>,
    /// The disk has been asked for the frames booked before this.
    read_until: Moment,
    counters: Arc<Counters>,
    complaints: Throttle,
}

impl Air {
    /// Sleeps on the command channel, not in a poller, whose timeouts are whole milliseconds: at a
    /// gigabit, one millisecond is a burst of 125 kB.
    fn run(mut self, clock: Clock, commands: &Receiver<Command>) {
        loop {
            self.transmit(clock.now());
            let wake = self.scheduler.next_wake().min(self.announcer.next_wake());
            match commands.recv_timeout(wake - clock.now()) {
                Ok(command) => self.obey(clock.now(), command),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn obey(&mut self, now: Moment, command: Command) {
        match command {
            Command::Add(plan, reel, groups) => {
                let key = self.scheduler.add_title(now, *plan);
                self.keys.insert(reel.index.id, key);
                self.titles.insert(key, (Arc::new(reel), groups));
            }
            Command::Remove(id) => {
                if let Some(key) = self.keys.remove(&id) {
                    self.titles.remove(&key);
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
            self.outlet.announce(now, page);
        }
        self.read_ahead(now);

        let mut cargo = ArrayVec::<_, BATCH>::new();
        while !cargo.is_full()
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
            let (reel, groups) = &self.titles[&burst.title];
            cargo.push(Cargo { group: groups.group(burst.channel), reel, burst });
        }
        self.outlet.send(now, &cargo);
    }

    fn read_ahead(&mut self, now: Moment) {
        const STEP: Duration = Duration::from_millis(100);
        let until = now + read_ahead::LEAD;
        if until - self.read_until >= STEP {
            let frames = self.scheduler.upcoming(self.read_until.max(now), until);
            let batch =
                frames.map(|(key, frame)| (Arc::clone(&self.titles[&key].0), frame)).collect();
            // If the disk is this far behind, more requests would not help it.
            let _ = self.read_ahead.try_send(batch);
            self.read_until = until;
        }
    }
}
