//! One title that is being received.

mod diagnosis;
mod failover;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::catalogue::{Channel, ChannelSet, Layer, Listing, Scheme};
use fuzzycast_common::net::ReceiveBuffer;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{ByteSize, Moment};

use super::Sockets;
use super::intake::Intake;
use super::memberships::Memberships;
use super::requests::Requests;
use super::status::{LayerStatus, Status};
use super::watchdog::{Silence, Watchdog};
use crate::catalogue::Offer;
use crate::catalogue::{Availability, Directory, Suspension, WantedShards};
use crate::options::{Options, SpillDir};
use crate::report::Drops;
use crate::report::Report;
use crate::shared_store::{BufferLayout, Failure, MemoryBudget, StoreWriter};
use crate::viewer::ReaderId;
use crate::waker::Waker;

/// How long a sender may be gone, as it is while it restarts, before its viewers give up.
const PATIENCE: Duration = Duration::from_secs(60);
/// A title that nobody reads or looks at is still heard for this long, in case they come back.
const LINGER: Duration = Duration::from_secs(30);
/// A sender that announces this percentage of its rate cap, or more, has no capacity to spare.
const FULL_LOAD: u8 = 75;

pub(super) struct Session {
    pub(super) intake: Intake,
    memberships: Memberships,
    requests: Option<Requests>,
    watchdog: Watchdog,
    opened: Moment,
    /// When it was last read or looked at.
    pub(super) used: Moment,
    /// Players get nothing of the title's beginning before this, since the first of them is waiting.
    pub(super) wait_ends: Moment,
    /// Whether its last reader took another path.
    abandoned: bool,
    /// When its sender was last known to offer it.
    offered: Moment,
    /// The senders that it has left lately, by their runs, and when.
    left: Vec<(u64, Moment)>,
    /// As of the last tick.
    overflows: u64,
    complaints: Throttle,
    join_complaints: Throttle,
}

impl Session {
    pub(super) fn open(
        now: Moment,
        offer: Offer,
        options: &Options,
        spill: &SpillDir,
        waker: &Arc<Waker>,
    ) -> anyhow::Result<Self> {
        let (layout, buffer_layout, store) =
            (offer.listing.layout, BufferLayout::of(&offer), &options.store);
        let budget = MemoryBudget::new(store.memory.0, buffer_layout);
        let room = budget.cached as u64 + spill.room / buffer_layout.max_len as u64;
        let reach = reach(&offer, room, &spill.path)?;
        let writer = StoreWriter::start(
            &spill.path,
            store.buffer_policy,
            buffer_layout,
            budget,
            Arc::clone(waker),
        )?;
        let mut intake = Intake::new(offer, writer);
        if !intake.offer.listing.is_subtitles() && !intake.offer.is_later_portion() {
            intake.viewer.require_admission();
        }
        intake.viewer.set_spare_capacity(intake.offer.station.load < FULL_LOAD);
        reach.into_iter().for_each(|frames| intake.viewer.set_reach(frames));
        let room = room.saturating_mul(layout.frame_bytes() as u64 * 3 / 4);
        let rewind = rewind_bytes(&intake.offer.listing, options.rewind, room);
        intake.viewer.set_room(room - rewind);
        intake.viewer.set_rewind(rewind.div_ceil(layout.frame_bytes() as u64) as u32);
        Ok(Self {
            intake,
            memberships: Memberships::default(),
            requests: None,
            watchdog: Watchdog::new(now),
            opened: now,
            used: now,
            wait_ends: Moment::ZERO,
            abandoned: false,
            offered: now,
            left: Vec::new(),
            overflows: 0,
            complaints: Throttle::default(),
            join_complaints: Throttle::default(),
        })
    }

    pub(super) fn has_readers(&self) -> bool {
        self.intake.viewer.cursors().next().is_some()
    }

    /// Whether it is to hear its title at all.
    pub(super) fn is_listening(&self, now: Moment) -> bool {
        self.has_readers() || (now < self.used + LINGER && !self.abandoned)
    }

    pub(super) fn abandon(&mut self, reader: ReaderId) {
        self.intake.viewer.handle_abandon(reader);
        self.abandoned = true;
    }

    pub(super) fn set_memory(&mut self, memory: ByteSize) {
        let budget = MemoryBudget::new(memory.0, self.intake.writer.buffer_layout);
        self.intake.writer.set_budget(budget, self.intake.viewer.floor());
        self.intake.viewer.set_partial_limit(budget.in_flight);
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(
        &mut self,
        now: Moment,
        inbox: &mut ReceiveBuffer,
        drops: &mut Drops,
    ) -> bool {
        self.memberships.receive(inbox, |from, stamp, datagram| {
            self.intake.handle_datagram(now, from, stamp, datagram, drops)
        })
    }

    /// How long packets may be left in its sockets.
    pub(super) fn patience(&self) -> Duration {
        self.memberships.patience
    }

    /// Does what the viewer asks, and says when it next may.
    pub(super) fn act(
        &mut self,
        now: Moment,
        sockets: Sockets<'_>,
        drops: &mut Drops,
    ) -> Result<Moment, Failure> {
        if self.has_readers() {
            (self.used, self.abandoned) = (now, false);
        }
        self.intake.exchange(now, drops)?;
        if self.requests.is_none() && self.intake.offer.url.is_some() {
            self.requests = Some(
                Requests::start(sockets.waker)
                    .map_err(|error| Failure(format!("cannot start fetching: {error}")))?,
            );
        }
        let wake = self
            .requests
            .as_mut()
            .map_or(Moment::NEVER, |requests| requests.run(now, &mut self.intake, drops));
        let groups = self
            .intake
            .offer
            .listing
            .groups
            .or(self.requests.as_ref().and_then(|requests| requests.groups));
        let channels = if self.is_listening(now) {
            self.intake.viewer.channels(now)
        } else {
            self.intake.viewer.stop_hearing();
            ChannelSet::default()
        };
        self.memberships.tune(now, &self.intake.offer, groups, channels, sockets);
        self.intake.writer.dispatch();
        // A store that is behind is given a moment, not polled in a tight loop.
        Ok(wake.min(self.intake.viewer.next_wake()).max(now + Duration::from_millis(1)))
    }

    /// Its timeouts count only time spent listening.
    pub(super) fn handle_suspension(&mut self, suspension: Suspension) {
        suspension.discount(&mut self.offered);
        suspension.discount(&mut self.used);
        self.watchdog.handle_suspension(suspension);
    }

    /// Keeps up with what the senders announce, and with whether multicast arrives.
    pub(super) fn tick(&mut self, now: Moment, directory: &mut Directory) -> Result<(), Failure> {
        let name = self.intake.offer.listing.name.clone();
        directory.want(WantedShards::name(&name));
        let availability = directory.follow(&self.intake.offer);
        // Under another name, it would be in another shard.
        if availability == Availability::Unknown && directory.has_listed_name_of(&self.intake.offer)
        {
            directory.want(WantedShards::ALL);
        }
        let availability = self.fail_over(now, directory, availability);
        self.mind_flow(now, &name)?;
        match availability {
            Availability::Offered(mut offer) => {
                self.offered = now;
                offer.listing.name.clone_from(&name);
                self.intake.viewer.set_spare_capacity(offer.station.load < FULL_LOAD);
                offer.station.load = self.intake.offer.station.load;
                let way = |offer: &Offer| (offer.interface.clone(), offer.station.address);
                if way(&offer) != way(&self.intake.offer) {
                    self.memberships.close();
                }
                if *offer != *self.intake.offer {
                    self.intake.follow(*offer);
                }
            }
            _ if self.intake.viewer.has_everything() => {}
            Availability::Withdrawn => {
                return Err(Failure(format!("the sender has withdrawn {name}")));
            }
            Availability::Unknown if now > self.offered + PATIENCE => {
                return Err(Failure(format!("the sender of {name} has been gone for a minute")));
            }
            Availability::Unknown => {}
        }

        let overflows = self.memberships.overflows();
        if std::mem::replace(&mut self.overflows, overflows) < overflows
            && self.complaints.allows(now)
        {
            log::warn!(
                "this host, not the network, has dropped {overflows} packets of {name}; as root, run: sysctl net.core.rmem_max=67108864"
            );
        }
        if let Some(failure) = self.join_failure()
            && self.join_complaints.allows(now)
        {
            log::warn!("{failure}");
        }
        let patience = self.longest_gap(now);
        let Some(alarm) = self.watchdog.check(now, self.intake.full_packets, patience) else {
            return Ok(());
        };
        let cause = self.explain(alarm.cause);
        self.memberships.close();
        match self.intake.offer.url {
            None if alarm.cause == Silence::Unreachable || alarm.lasted > PATIENCE => {
                return Err(Failure(format!("cannot receive {name} without unicast: {cause}")));
            }
            _ if !alarm.news => {}
            None => log::warn!("{name}: {cause}; waiting for it"),
            Some(_) => log::warn!("{name}: {cause}; carrying on by unicast"),
        }
        Ok(())
    }

    /// The longest silence that is no surprise on the layers that it should be hearing: the time
    /// of ten frames, and at least a few seconds.
    fn longest_gap(&self, now: Moment) -> Option<Duration> {
        let (listing, wanted) = (&self.intake.offer.listing, self.memberships.wanted());
        if listing.pickup.leased {
            // Silence is usual here, unless frames that were promised keep having to be fetched.
            let is_missing =
                self.intake.viewer.last_miss().is_some_and(|at| now < at + Duration::from_secs(2));
            let promised = listing.scheme != Scheme::Hybrid && !wanted.is_empty();
            return (promised && is_missing).then_some(Duration::from_secs(5));
        }
        let layers = (0..)
            .map(Channel)
            .zip(listing.layers.as_slice())
            .filter(|(index, _)| wanted.contains(*index));
        let frames_a_second: f64 = layers.map(|(_, it)| listing.frame_rate(it)).sum();
        Duration::try_from_secs_f64((10.0 / frames_a_second).max(4.0))
            .ok()
            .filter(|_| !wanted.is_empty())
    }

    pub(super) fn report(&self) -> Report {
        Report::new(
            self.intake.viewer.tally(),
            self.intake.writer.shared_store.disk_stats(),
            self.intake.heard_bytes,
            self.memberships.overflows(),
        )
    }

    pub(super) fn status(&self, now: Moment) -> Status {
        let (viewer, listing) = (&self.intake.viewer, &self.intake.offer.listing);
        let frames = u64::from(listing.layout.frame_count());
        let stretches = frames.min(Status::STRETCHES);
        let held = |stretch: u64| {
            let span =
                (stretch * frames / stretches) as u32..((stretch + 1) * frames / stretches) as u32;
            (span.clone().filter(|frame| viewer.holds(FrameIndex(*frame))).count() * 100
                / span.len()) as u8
        };
        let layer = |(index, layer): (u8, &Layer)| LayerStatus {
            end_s: layer.end.as_secs_f64(),
            joined: self.memberships.has_joined(Channel(index))
                || (listing.scheme == Scheme::Merge && !self.memberships.wanted().is_empty()),
        };
        let tally = viewer.tally();
        Status {
            held: (0..stretches).map(held).collect(),
            readers: viewer.cursors().map(|frame| f64::from(frame.0) / frames as f64).collect(),
            layers: (0..).zip(listing.layers.as_slice()).map(layer).collect(),
            multicast_bytes: tally.multicast_bytes,
            unicast_bytes: tally.unicast_bytes,
            stalls: tally.stalls,
            stalled_s: tally.stalled.as_secs_f64(),
            speed: viewer.speed(),
            unicast: self.requests.as_ref().is_some_and(Requests::is_working),
            waiting: viewer.cursors().any(|frame| viewer.wants(frame)),
            age_s: (now - self.opened).as_secs_f64(),
            port_bps: None,
            trouble: self
                .requests
                .as_ref()
                .and_then(|it| it.refusal().map(str::to_owned))
                .or_else(|| self.watchdog.silence().map(|cause| self.explain(cause))),
        }
    }
}

/// How much to keep behind the readers. It takes half of the room at most.
fn rewind_bytes(listing: &Listing, asked: Option<Duration>, room: u64) -> u64 {
    /// Unless the user says, or there is room for the whole title.
    const SHORT: Duration = Duration::from_secs(60);
    let (size, duration) = (listing.layout.size(), listing.duration.as_duration());
    let time = asked.unwrap_or(if size <= room / 2 { duration } else { SHORT });
    let bytes = if time < duration { listing.mean_rate().bytes_in(time) } else { size };
    bytes.min(room / 2)
}

/// How many frames ahead to keep, if there is room for fewer than the title needs.
fn reach(offer: &Offer, room: u64, dir: &Path) -> anyhow::Result<Option<u32>> {
    let listing = &offer.listing;
    let room_bytes = room.saturating_mul(listing.layout.frame_bytes() as u64);
    if room_bytes >= listing.buffer_bytes {
        return Ok(None);
    }
    let (needed, room_bytes) = (ByteSize(listing.buffer_bytes), ByteSize(room_bytes));
    let problem = format!(
        "{} needs room for {needed}, and memory and {} have {room_bytes}",
        listing.name,
        dir.display()
    );
    let cure = "see --buffer-dir and --buffer-size, or the sender's --client-buffer";
    ensure!(offer.url.is_some(), "{problem}; {cure}");
    log::warn!("{problem}, so more of it comes by unicast; {cure}");
    // The spill file's chunks are not always full.
    Ok(Some((room * 3 / 4) as u32))
}
