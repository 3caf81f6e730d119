//! The socket thread's loop.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{Clock, Moment};

use super::announcer::Announcer;
use super::deferred::Deferred;
use super::journal_writer::{self, JournalEvent};
use super::socket::SendSocket;
use super::{Command, Packetizer, TitleToTransmit, read_ahead};
use crate::catalogue::announcement_budget;
use crate::config::Network;
use crate::schedule::{Scheduler, Search, TitleKey};
use crate::stats::{Counter, SenderStats};

/// The scheduler does not count the tag that encryption adds to each packet.
const ROOM_FOR_TAGS: f64 = 0.985;
/// Even with nothing to send, it shows this often that it is alive.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

struct ActiveTitle {
    packetizer: Arc<Packetizer>,
    groups: GroupBlock,
    journalled: bool,
}

pub(super) struct EventLoop {
    clock: Clock,
    scheduler: Scheduler,
    announcer: Announcer,
    keys: HashMap<TitleId, TitleKey>,
    titles: HashMap<TitleKey, ActiveTitle>,
    socket: SendSocket,
    deferred: Deferred,
    read_ahead: Sender<read_ahead::Batch>,
    reads_due: Moment,
    journal_writer: Sender<(Moment, Vec<JournalEvent>)>,
    /// For the scribe, who gets them at `notes_due`.
    notes: Vec<JournalEvent>,
    notes_due: Moment,
    stats: Arc<SenderStats>,
    complaints: Throttle,
}

impl EventLoop {
    pub(super) fn new(
        network: &Network,
        stats: Arc<SenderStats>,
        read_ahead: Sender<read_ahead::Batch>,
        journal_writer: Sender<(Moment, Vec<JournalEvent>)>,
    ) -> io::Result<Self> {
        let max_rate = (network.max_rate - announcement_budget(network.max_rate))
            * if network.encryption.is_secret() { ROOM_FOR_TAGS } else { 1.0 };
        let mut scheduler =
            Scheduler::new(Moment::ZERO, network.packet_size, max_rate, Search::default());
        if network.short_bursts {
            scheduler.keep_bursts_short();
        }
        Ok(Self {
            clock: stats.clock,
            scheduler,
            announcer: Announcer::default(),
            keys: HashMap::new(),
            titles: HashMap::new(),
            socket: SendSocket::open(network, Arc::clone(&stats.counters))?,
            deferred: Deferred::default(),
            read_ahead,
            reads_due: Moment::ZERO,
            journal_writer,
            notes: Vec::new(),
            notes_due: Moment::ZERO,
            stats,
            complaints: Throttle::default(),
        })
    }

    /// It parks, since a poller's timeouts are whole milliseconds, which is 125 kB at a gigabit, and
    /// a channel spins before it sleeps.
    pub(super) fn run(mut self, commands: &Receiver<Command>) {
        loop {
            self.transmit(self.clock.now());
            let now = self.clock.now();
            self.scheduler.handle_departure(now);
            match commands.try_recv() {
                Ok(command) => self.obey(now, command),
                Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) => self.sleep(now),
            }
        }
    }

    fn sleep(&self, now: Moment) {
        let frames = if self.socket.is_down() { Moment::NEVER } else { self.scheduler.next_wake() };
        if frames > now {
            let wake = self.announcer.next_wake().min(frames + self.scheduler.patience());
            let wake = wake.min(self.deferred.next_wake());
            thread::park_timeout((wake - now).min(LONGEST_SLEEP));
        }
    }

    fn obey(&mut self, now: Moment, command: Command) {
        match command {
            Command::Add(airing) => {
                let TitleToTransmit { plan, packetizer, groups, journal } = *airing;
                let key = self.scheduler.resume_title(
                    now,
                    plan,
                    journal.as_ref().and_then(|(_, history)| history.as_deref()),
                );
                self.keys.insert(packetizer.title.listing.id, key);
                self.titles.insert(
                    key,
                    ActiveTitle {
                        packetizer: Arc::new(packetizer),
                        groups,
                        journalled: journal.is_some(),
                    },
                );
                self.notes.extend(
                    journal.map(|(journal, history)| JournalEvent::Begin(key, journal, history)),
                );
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
                            .map(|_| JournalEvent::End(key)),
                    );
                    self.scheduler.remove_title(key);
                }
            }
            Command::Lease(id, lease, renewal, reply) => {
                if let Some(&key) = self.keys.get(&id) {
                    let directions = self.scheduler.handle_renewal(now, key, lease, renewal);
                    let _ = reply.try_send((directions, self.scheduler.layer_bps(key)));
                }
            }
            Command::EndLease(id, lease) => {
                if let Some(&key) = self.keys.get(&id) {
                    self.scheduler.handle_lease_end(now, key, lease);
                }
            }
            Command::Announce(catalogue) => self.announcer.replace(catalogue),
            Command::Notify(datagram) => self.socket.announce(&datagram),
            Command::Mark(mark) => drop(mark),
        }
    }

    /// Sends one batch of what is due.
    fn transmit(&mut self, now: Moment) {
        if let Some(page) = self.announcer.poll_page(now) {
            self.socket.announce(&page);
        }
        self.stats.beat(now, self.socket.is_down());
        self.read_ahead(now);
        self.checkpoint(now);
        self.deferred.retry(now, &mut self.socket);
        let mut trouble = false;
        while self.socket.has_room()
            && let Some(burst) = self.scheduler.poll_burst(now)
        {
            let ActiveTitle { packetizer, groups, journalled } = &self.titles[&burst.title];
            if burst.is_late(now) {
                packetizer.title.counters.add(Counter::LateFrames, 1);
                trouble = true;
            }
            if burst.last && *journalled {
                match (self.notes.last_mut(), (burst.title, burst.frame, burst.booked)) {
                    (Some(JournalEvent::Sent(all)), sent) => all.push(sent),
                    (_, sent) => self.notes.push(JournalEvent::Sent(vec![sent])),
                }
            }
            let group = groups.group(burst.channel);
            if !self.socket.load(now, &burst, packetizer, group) {
                self.deferred.push(now, burst, packetizer, group);
            }
        }
        self.socket.flush(now);
        self.stats.counters.add(Counter::ShedFrames, self.scheduler.take_shed());
        if trouble && self.complaints.allows(now) {
            log::warn!(
                "frames are leaving late ({} so far); the CPU, the disk or --max-rate is too slow",
                self.stats.counters.get(Counter::LateFrames)
            );
        }
    }

    fn checkpoint(&mut self, now: Moment) {
        if now >= self.notes_due && !self.notes.is_empty() {
            self.notes_due = now + journal_writer::EVERY;
            if let Err(refused) =
                self.journal_writer.try_send((now, std::mem::take(&mut self.notes)))
            {
                // The disk is a minute behind. Frames that go unnoted are merely sent again.
                self.notes = refused.into_inner().1;
                self.notes.retain(|note| !matches!(note, JournalEvent::Sent(_)));
            }
        }
    }

    fn read_ahead(&mut self, now: Moment) {
        if now >= self.reads_due {
            self.reads_due = now + read_ahead::EVERY;
            let frames = self.scheduler.poll_upcoming(now + read_ahead::LEAD);
            let batch: Vec<_> = frames
                .map(|(key, frame)| (Arc::clone(&self.titles[&key].packetizer), frame))
                .collect();
            if !batch.is_empty() {
                // If the disk is this far behind, more requests would not help it.
                let _ = self.read_ahead.try_send(batch);
            }
        }
    }
}
