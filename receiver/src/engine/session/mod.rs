//! A session: one title that is being received, with its sockets, its requests and its store.

mod diagnosis;
mod failover;
mod intake;
mod memberships;
mod requests;
mod storage_plan;
mod watchdog;

use std::sync::Arc;
use std::time::Duration;

use diagnosis::{explain, longest_silence};
use failover::Sources;
use fuzzycast_common::catalogue::{Channel, ChannelSet, Layer, Scheme};
use fuzzycast_common::net::ReceiveBuffer;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::text::Printable;
use fuzzycast_common::units::Moment;
pub(super) use intake::Intake;
use memberships::Memberships;
use requests::Requests;
use storage_plan::plan_storage;
use watchdog::{Silence, Watchdog};

use super::sockets::SocketFactory;
use super::status::{LayerStatus, Status};
use crate::catalogue::{Availability, Directory, Offer, Suspension, WantedShards};
use crate::options::{Options, SpillDir};
use crate::report::Report;
use crate::shared_store::{BufferLayout, Failure, MemoryBudget, StoreWriter};
use crate::viewer::{Fallback, ReaderId};
use crate::waker::Waker;

/// How long a sender may be gone, as it is while it restarts, before its viewers give up.
const SENDER_TIMEOUT: Duration = Duration::from_secs(60);
/// A title that nobody reads or looks at is still received for this long, in case they come back.
const LINGER: Duration = Duration::from_secs(30);
/// A refusal is final only for a reader that is to begin within this time. A later one may yet be admitted.
const IMMINENT: Duration = Duration::from_secs(3);

pub(super) struct Session {
    pub(super) intake: Intake,
    memberships: Memberships,
    /// `None` until there is a URL to send them to.
    requests: Option<Requests>,
    sources: Sources,
    watchdog: Watchdog,
    opened: Moment,
    /// When it was last read or looked at.
    pub(super) used: Moment,
    /// When the wait of the first player ends. No player gets the title's beginning before then.
    pub(super) wait_ends: Moment,
    /// Whether its last reader took another path through a story.
    abandoned: bool,
    /// When its sender was last known to offer it.
    offered: Moment,
    /// The sockets' count of overflows at the last tick.
    overflows: u64,
    warnings: Throttle,
    join_warnings: Throttle,
}

impl Session {
    pub(super) fn open(
        now: Moment,
        offer: Offer,
        options: &Options,
        spill: &SpillDir,
        waker: &Arc<Waker>,
    ) -> anyhow::Result<Self> {
        let buffer_len = BufferLayout::len_for(&offer);
        let budget = MemoryBudget::new(options.store.memory, buffer_len);
        let room = budget.cached as u64 + spill.room / buffer_len as u64;
        let storage = plan_storage(&offer, room, &spill.path, options.rewind)?;
        let policy = options.store.buffer_policy;
        let writer =
            StoreWriter::start(&spill.path, policy, buffer_len, budget, Arc::clone(waker))?;
        Ok(Self {
            intake: Intake::new(offer, writer, storage),
            memberships: Memberships::default(),
            requests: None,
            sources: Sources::default(),
            watchdog: Watchdog::new(now),
            opened: now,
            used: now,
            wait_ends: Moment::ZERO,
            abandoned: false,
            offered: now,
            overflows: 0,
            warnings: Throttle::default(),
            join_warnings: Throttle::default(),
        })
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.intake.viewer.readers.is_empty()
    }

    /// Whether it is to join any groups at all.
    pub(super) fn is_listening(&self, now: Moment) -> bool {
        self.has_readers() || (now < self.used + LINGER && !self.abandoned)
    }

    pub(super) fn abandon(&mut self, reader: ReaderId) {
        self.intake.viewer.handle_abandon(reader);
        self.abandoned = true;
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(&mut self, now: Moment, buffer: &mut ReceiveBuffer) -> bool {
        self.memberships.receive(buffer, |from, stamp, datagram| {
            self.intake.handle_datagram(now, from, stamp, datagram)
        })
    }

    /// How long packets may be left in its sockets.
    pub(super) fn max_read_delay(&self) -> Duration {
        self.memberships.max_read_delay()
    }

    /// Does what the viewer asks: stores, fetches, joins and leaves. Returns when to call it again.
    pub(super) fn act(
        &mut self,
        now: Moment,
        sockets: SocketFactory<'_>,
        waker: &Arc<Waker>,
    ) -> Result<Moment, Failure> {
        if self.has_readers() {
            self.used = now;
            self.abandoned = false;
        }
        self.intake.sync_with_store(now)?;
        if self.requests.is_none() && self.intake.offer.url.is_some() {
            let failure = |error| Failure(format!("cannot start fetching: {error}"));
            self.requests = Some(Requests::start(waker).map_err(failure)?);
        }
        let mut wake = Moment::NEVER;
        let mut groups = self.intake.offer.listing.groups;
        if let Some(requests) = &mut self.requests {
            wake = requests.run(now, &mut self.intake, &mut self.sources);
            groups = groups.or(requests.groups());
        }
        let channels = if self.is_listening(now) {
            self.intake.viewer.channels(now)
        } else {
            self.intake.viewer.congestion.suspend();
            ChannelSet::default()
        };
        self.memberships.update(now, &self.intake.offer, groups, channels, sockets);
        self.intake.writer.dispatch();
        // At least a millisecond, so that a store that is behind is not polled in a tight loop.
        Ok(wake.min(self.intake.viewer.next_wake()).max(now + Duration::from_millis(1)))
    }

    /// The host has been suspended. That time counts towards no timeout.
    pub(super) fn handle_suspension(&mut self, suspension: Suspension) {
        suspension.discount(&mut self.offered);
        suspension.discount(&mut self.used);
        self.watchdog.handle_suspension(suspension);
    }

    /// Keeps up with what the senders announce, and with whether multicast arrives.
    pub(super) fn tick(&mut self, now: Moment, directory: &mut Directory) -> Result<(), Failure> {
        let name = self.intake.offer.listing.name.clone();
        directory.want(WantedShards::name(&name));
        let mut availability = directory.follow(&self.intake.offer);
        // If it has been renamed, it is in another shard.
        if availability == Availability::Unknown && directory.has_listed_name_of(&self.intake.offer)
        {
            directory.want(WantedShards::ALL);
        }
        if let Some(other) = self.fail_over(now, directory, &availability) {
            availability = Availability::Offered(Box::new(other));
        }
        self.check_refusal(now, &name)?;
        match availability {
            Availability::Offered(offer) => {
                self.offered = now;
                let path = |it: &Offer| (it.interface.clone(), it.station.address);
                if path(&offer) != path(&self.intake.offer) {
                    self.memberships.close();
                }
                self.intake.update_offer(*offer);
            }
            _ if self.intake.viewer.has_everything() => {}
            Availability::Withdrawn => {
                return Err(Failure(format!("the sender has withdrawn {name}")));
            }
            Availability::Unknown if now > self.offered + SENDER_TIMEOUT => {
                return Err(Failure(format!("the sender of {name} has been gone for a minute")));
            }
            Availability::Unknown => {}
        }
        self.check_multicast(now, &name)
    }

    fn refusal(&self) -> Option<&str> {
        self.requests.as_ref()?.refusal()
    }

    /// Moves to another sender of the title, if this one has failed, refused or withdrawn it. Returns that one's offer.
    fn fail_over(
        &mut self,
        now: Moment,
        directory: &Directory,
        availability: &Availability,
    ) -> Option<Offer> {
        let Intake { offer: current, viewer, .. } = &self.intake;
        let is_in_trouble = !matches!(availability, Availability::Offered(_))
            || directory.has_fallen_silent(now, &current.station)
            || self.sources.is_failing(now)
            || (self.refusal().is_some() && viewer.flow.admitted().is_none());
        if !is_in_trouble || viewer.has_everything() {
            return None;
        }
        let other =
            directory.alternative(now, current, |it| self.sources.avoids_sender(now, it.run))?;
        let (old, new) = (&current.station, &other.station);
        if (new.key, new.address) != (old.key, old.address) {
            log::info!("{} now comes from {}", current.listing.name, new.address);
        }
        self.sources.leave_sender(now, old.run);
        self.requests = None;
        self.intake.viewer.forget_requests();
        Some(other)
    }

    /// Fails if the sender has refused a viewer that has yet to start. Any other viewer only gets a warning.
    fn check_refusal(&mut self, now: Moment, name: &str) -> Result<(), Failure> {
        let Some(refusal) = self.requests.as_ref().and_then(Requests::refusal) else {
            return Ok(());
        };
        let viewer = &self.intake.viewer;
        let is_due = viewer.readers.begins() < now + IMMINENT || viewer.readers.has_download();
        let is_new =
            viewer.awaits_lease() || (viewer.awaits_flow() && viewer.stats().unicast_bytes == 0);
        if is_new && is_due {
            return Err(Failure(format!("cannot start {name}: {refusal}")));
        }
        if self.warnings.allows(now) {
            log::warn!("{name} may be late, because {refusal}");
        }
        Ok(())
    }

    /// Warns of multicast that is lost or silent. After a silence it joins again, and falls back on unicast meanwhile.
    fn check_multicast(&mut self, now: Moment, name: &str) -> Result<(), Failure> {
        let overflows = self.memberships.overflows();
        if overflows > self.overflows && self.warnings.allows(now) {
            log::warn!(
                "this host, not the network, has dropped {overflows} packets of {name}; as root, run: sysctl net.core.rmem_max=67108864"
            );
        }
        self.overflows = overflows;
        if let Some(failure) = self.join_failure()
            && self.join_warnings.allows(now)
        {
            log::warn!("{failure}");
        }
        let fallback = self.watchdog.silence().map(|cause| match cause {
            Silence::Outage => Fallback::Temporary,
            Silence::Unreachable | Silence::NoQuerier => Fallback::Permanent,
        });
        self.intake.viewer.flow.set_fallback(fallback);
        let limit = longest_silence(now, &self.intake, self.memberships.wanted());
        let Some(alarm) = self.watchdog.check(now, self.intake.full_packets, limit) else {
            return Ok(());
        };
        let cause = explain(alarm.cause, &self.intake, &self.memberships);
        self.memberships.close();
        match self.intake.offer.url {
            None if alarm.cause == Silence::Unreachable || alarm.lasted > SENDER_TIMEOUT => {
                return Err(Failure(format!("cannot receive {name} without unicast: {cause}")));
            }
            _ if !alarm.is_new => {}
            None => log::warn!("{name}: {cause}; waiting for it"),
            Some(_) => log::warn!("{name}: {cause}; carrying on by unicast"),
        }
        Ok(())
    }

    /// Why the system refuses its joins, with the title's name.
    pub(super) fn join_failure(&self) -> Option<String> {
        let name = Printable(&self.intake.offer.listing.name);
        self.memberships.failure().map(|failure| format!("{name}: {failure}"))
    }

    pub(super) fn report(&self) -> Report {
        let Intake { viewer, writer, received_bytes: heard_bytes, drops, .. } = &self.intake;
        let report = Report::new(viewer.stats(), writer.shared_store.disk_stats());
        let host_overflows = self.memberships.overflows();
        Report { heard_bytes: *heard_bytes, drops: *drops, host_overflows, ..report }
    }

    pub(super) fn status(&self, now: Moment) -> Status {
        let listing = &self.intake.offer.listing;
        // Under stream merging, every channel carries the title's one layer.
        let has_stream = listing.scheme == Scheme::Merge && !self.memberships.wanted().is_empty();
        let layer = |(index, layer): (u8, &Layer)| LayerStatus {
            end_s: layer.end.as_secs_f64(),
            joined: has_stream || self.memberships.has_joined(Channel(index)),
        };
        let silence = || Some(explain(self.watchdog.silence()?, &self.intake, &self.memberships));
        Status {
            layers: (0..).zip(listing.layers.as_slice()).map(layer).collect(),
            unicast: self.requests.is_some() && self.sources.is_working(),
            age_s: (now - self.opened).as_secs_f64(),
            trouble: self.refusal().map(str::to_owned).or_else(silence),
            ..Status::of(&self.intake.viewer, listing.layout)
        }
    }
}
