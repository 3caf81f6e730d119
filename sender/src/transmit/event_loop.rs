//! The socket thread's loop: sends what the scheduler says is due, and carries out commands in between.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, thread};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::{FrameIndex, TitleId};
use fuzzycast_common::units::{Moment, is_due};

use super::announcer::Announcer;
use super::deferred::DeferredBursts;
use super::journal_writer::{JournalBatch, JournalEvent};
use super::packetizer::ActiveTitle;
use super::socket::SendSocket;
use super::{Packetizer, SocketCommand, TitleToTransmit};
use crate::catalogue::announcement_budget;
use crate::config::Network;
use crate::schedule::{Scheduler, Search, TitleKey};
use crate::stats::{Counter, SenderStats};

/// With encryption the scheduler gets this fraction of the rate cap, since it does not count each packet's tag.
const ENCRYPTED_RATE_FACTOR: f64 = 0.985;
/// The loop runs at least this often, so that its heartbeat continues when there is nothing to send.
const MAX_SLEEP: Duration = Duration::from_millis(500);
/// How long before its slot a frame is requested from the disk, if it is booked by then.
const READ_AHEAD_TIME: Duration = Duration::from_secs(1);
/// How often upcoming frames are handed to the `read-ahead` thread.
const READ_AHEAD_INTERVAL: Duration = Duration::from_millis(50);
/// How often events are handed to the `journal` thread. After a crash, the last interval's frames are sent again.
const JOURNAL_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct EventLoop {
    scheduler: Scheduler,
    announcer: Announcer,
    /// Commands name a title by its id, and the scheduler names it by a key.
    keys: HashMap<TitleId, TitleKey>,
    titles: HashMap<TitleKey, ActiveTitle>,
    socket: SendSocket,
    deferred: DeferredBursts,
    read_ahead: Sender<Vec<(Arc<Packetizer>, FrameIndex)>>,
    read_ahead_due: Moment,
    journal_writer: Sender<JournalBatch>,
    /// Events that will be handed to the `journal` thread at `journal_due`.
    journal_events: Vec<JournalEvent>,
    journal_due: Moment,
    stats: Arc<SenderStats>,
    late_warnings: Throttle,
}

impl EventLoop {
    pub(super) fn new(
        network: &Network,
        stats: Arc<SenderStats>,
        read_ahead: Sender<Vec<(Arc<Packetizer>, FrameIndex)>>,
        journal_writer: Sender<JournalBatch>,
    ) -> io::Result<Self> {
        let Network { max_rate, packet_size, .. } = *network;
        let factor = if network.encryption.is_secret() { ENCRYPTED_RATE_FACTOR } else { 1.0 };
        let rate = (max_rate - announcement_budget(max_rate)) * factor;
        let mut scheduler = Scheduler::new(Moment::ZERO, packet_size, rate, Search::default());
        if network.short_bursts {
            scheduler.pacer.keep_bursts_short();
        }
        Ok(Self {
            scheduler,
            announcer: Announcer::default(),
            keys: HashMap::new(),
            titles: HashMap::new(),
            socket: SendSocket::open(network, Arc::clone(&stats.counters))?,
            deferred: DeferredBursts::default(),
            read_ahead,
            read_ahead_due: Moment::ZERO,
            journal_writer,
            journal_events: Vec::new(),
            journal_due: Moment::ZERO,
            stats,
            late_warnings: Throttle::default(),
        })
    }

    /// Runs until the sending end of `commands` is dropped.
    pub(super) fn run(mut self, commands: &Receiver<SocketCommand>) {
        loop {
            self.transmit(self.stats.clock.now());
            let now = self.stats.clock.now();
            self.scheduler.pacer.handle_departure(now);
            match commands.try_recv() {
                Ok(command) => self.handle_command(now, command),
                Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) => self.sleep(now),
            }
        }
    }

    /// Parks the thread until something is due or a command arrives. A poller would not do, since its timeouts are
    /// whole milliseconds (125 kB at a gigabit), and a blocking channel spins before it sleeps.
    fn sleep(&self, now: Moment) {
        let due = if self.socket.is_down { Moment::NEVER } else { self.scheduler.next_wake() };
        if due > now {
            let wake = self.announcer.next_wake().min(due + self.scheduler.pacer.sleep_slack());
            let wake = wake.min(self.deferred.next_wake());
            thread::park_timeout((wake - now).min(MAX_SLEEP));
        }
    }

    fn handle_command(&mut self, now: Moment, command: SocketCommand) {
        match command {
            SocketCommand::Add(title) => {
                let TitleToTransmit { plan, packetizer, groups, journal } = *title;
                let history = journal.as_ref().and_then(|(_, history)| history.as_deref());
                let key = self.scheduler.resume_title(now, plan, history);
                let has_journal = journal.is_some();
                let packetizer = Arc::new(packetizer);
                self.keys.insert(packetizer.title.listing.id, key);
                self.titles.insert(key, ActiveTitle { packetizer, groups, has_journal });
                if let Some((journal, history)) = journal {
                    self.journal_events.push(JournalEvent::Begin(key, journal, history));
                }
            }
            SocketCommand::Move(id, groups) => {
                if let Some(title) = self.keys.get(&id).and_then(|key| self.titles.get_mut(key)) {
                    title.groups = groups;
                }
            }
            SocketCommand::Remove(id) => {
                let Some(key) = self.keys.remove(&id) else { return };
                if self.titles.remove(&key).is_some_and(|title| title.has_journal) {
                    self.journal_events.push(JournalEvent::End(key));
                }
                self.scheduler.remove_title(key);
            }
            SocketCommand::Renew(id, lease, renewal, reply) => {
                let Some(&key) = self.keys.get(&id) else { return };
                let directions = self.scheduler.handle_renewal(now, key, lease, renewal);
                let _ = reply.try_send((directions, self.scheduler.layer_bps(key)));
            }
            SocketCommand::EndLease(id, lease) => {
                let Some(&key) = self.keys.get(&id) else { return };
                self.scheduler.handle_lease_end(now, key, lease);
            }
            SocketCommand::Announce(catalogue) => self.announcer.replace(catalogue),
            SocketCommand::Notify(datagram) => self.socket.announce(&datagram),
            SocketCommand::Barrier(channel) => drop(channel),
        }
    }

    /// Sends the announcement that is due, and as many due bursts as fit in one system call.
    fn transmit(&mut self, now: Moment) {
        if let Some(page) = self.announcer.poll_page(now) {
            self.socket.announce(&page);
        }
        self.stats.heartbeat(now, self.socket.is_down);
        self.request_read_ahead(now);
        self.flush_journal_events(now);
        self.deferred.retry(now, &mut self.socket);
        let mut any_late = false;
        while self.socket.has_room()
            && let Some(burst) = self.scheduler.poll_burst(now)
        {
            let active = &self.titles[&burst.title];
            if burst.is_late(now) {
                active.packetizer.title.counters.add(Counter::LateFrames, 1);
                any_late = true;
            }
            if burst.last && active.has_journal {
                let sent = (burst.title, burst.frame, burst.booked);
                match self.journal_events.last_mut() {
                    Some(JournalEvent::Sent(frames)) => frames.push(sent),
                    _ => self.journal_events.push(JournalEvent::Sent(vec![sent])),
                }
            }
            if !self.socket.load(now, &burst, active) {
                self.deferred.push(now, burst, active.clone());
            }
        }
        self.socket.flush(now);
        self.stats.counters.add(Counter::ShedFrames, self.scheduler.take_shed());
        if any_late && self.late_warnings.allows(now) {
            log::warn!(
                "frames are leaving late ({} so far); the CPU, the disk or --max-rate is too slow",
                self.stats.counters.get(Counter::LateFrames)
            );
        }
    }

    fn flush_journal_events(&mut self, now: Moment) {
        if !self.journal_events.is_empty() && is_due(&mut self.journal_due, now, JOURNAL_INTERVAL) {
            let events = mem::take(&mut self.journal_events);
            if let Err(error) = self.journal_writer.try_send((now, events)) {
                // The disk is about a minute behind. A frame that the journal lacks is only sent again after a restart.
                self.journal_events = error.into_inner().1;
                self.journal_events.retain(|event| !matches!(event, JournalEvent::Sent(_)));
            }
        }
    }

    fn request_read_ahead(&mut self, now: Moment) {
        if is_due(&mut self.read_ahead_due, now, READ_AHEAD_INTERVAL) {
            let packetizer = |key| Arc::clone(&self.titles[&key].packetizer);
            let frames = self.scheduler.poll_upcoming(now + READ_AHEAD_TIME);
            let batch: Vec<_> = frames.map(|(key, frame)| (packetizer(key), frame)).collect();
            if !batch.is_empty() {
                // If the channel is full, the disk is so far behind that more requests would not help.
                let _ = self.read_ahead.try_send(batch);
            }
        }
    }
}
