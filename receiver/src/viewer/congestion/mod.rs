//! Congestion control: which of a title's layers fit the host's port. Rates here count headers.
//!
//! It is receiver-driven layered multicast, except that a viewer seldom has to overflow its port to learn what fits.
//! The spacing of packets gives the port's speed, and the sender or the catalogue says what each layer carries. Loss
//! covers the rest, such as a download on the same port.
//!
//! Each viewer has a [`Congestion`], which measures its own traffic. The [`Port`](super::Port) that all viewers share
//! collects the measurements, and gives each an [`Allocation`].

mod allocation;
mod backlog;
mod fetch_meter;
mod layer_rates;
mod packet_meter;
mod port_estimate;

use std::time::Duration;

use allocation::LayerDemand;
pub(super) use allocation::{Allocation, PortCapacity, PortDemand, allocate};
use backlog::{Backlog, HORIZON, SOON};
use fetch_meter::FetchMeter;
use fuzzycast_common::catalogue::{Channel, ChannelSet, Scheme};
use fuzzycast_common::lease::{JOIN_TIME, PortState};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use layer_rates::{LayerRates, spans};
pub use packet_meter::Arrival;
pub(super) use packet_meter::Measurement;
use packet_meter::{PacketMeter, TRAIN, is_overflow};
pub(super) use port_estimate::PortEstimate;

use super::frames::Frames;
use super::playout::Playout;
use super::readers::Readers;

/// A viewer whose timeline has not come within this time may be unable to reach the sender by unicast after all.
const TIMELINE_TIME: Duration = Duration::from_millis(300);
/// After leaving a layer that does not fit, a viewer joins none for this long.
const REJOIN_DELAY: Duration = Duration::from_secs(1);

/// What so many bytes of a title come to with their seals and headers: about 5% more, by multicast or by unicast.
fn on_wire(bytes: u64) -> u64 {
    bytes + bytes / 20
}

#[derive(Debug, Default)]
pub(crate) struct Congestion {
    packets: PacketMeter,
    fetches: FetchMeter,
    rates: LayerRates,
    first_grant: Option<Moment>,
    /// Whether the viewer can fetch the frames of layers that it does not join.
    has_unicast: bool,
    /// When it got its first allocation. `None` until then, and for a sender on loopback.
    first_allocation: Option<Moment>,
    allocation: Allocation,
    /// Whether the title or its readers have changed since that allocation.
    pub(super) is_stale: bool,
    /// The layers that the viewer has joined.
    pub(super) joined: ChannelSet,
    /// When it last had to leave a layer.
    left_at: Option<Moment>,
    /// Whether it may have missed frames because its port had no room for them.
    has_gaps: bool,
}

impl Congestion {
    /// The layers that do not fit the port.
    #[inline]
    pub(super) fn excluded(&self) -> ChannelSet {
        self.allocation.excluded
    }

    /// Whether the port has little or nothing to spare.
    pub(super) fn is_tight(&self) -> bool {
        self.allocation.limit.is_some()
    }

    /// Whether fetches share a short queue with multicast, which more than one frame at a time would overflow.
    pub(super) fn shares_queue(&self) -> bool {
        self.allocation.shares_queue
    }

    pub(super) fn allocation(&self) -> Allocation {
        self.allocation
    }

    /// What leases tell the sender of the port. `None` while the port has never limited the viewer.
    pub(super) fn port_state(&self) -> Option<PortState> {
        let bps = self.allocation.limit.map(|limit| limit.bps() as u64);
        self.has_gaps.then_some(PortState::new(bps, self.excluded()))
    }

    /// The time since its first allocation.
    pub(super) fn age(&self, now: Moment) -> Duration {
        now - self.first_allocation.unwrap_or(now)
    }

    /// At once, if a new allocation may let the viewer join more.
    #[inline]
    pub(super) fn next_wake(&self) -> Moment {
        let may_join_more = self.awaits_allocation() || !self.excluded().is_empty();
        if self.is_stale && may_join_more { Moment::ZERO } else { Moment::NEVER }
    }

    /// Whether the viewer, which has joined nothing, must wait for a new allocation before it does.
    #[inline]
    pub(super) fn awaits_allocation(&self) -> bool {
        self.first_allocation.is_some() && self.is_stale && self.joined.is_empty()
    }

    /// Estimates each layer's rate from the catalogue.
    pub(super) fn set_scheme(
        &mut self,
        frames: &Frames,
        scheme: Scheme,
        wait: Duration,
        has_unicast: bool,
    ) {
        self.rates = LayerRates::expected(frames.layout(), frames.map().layers(), scheme, wait);
        self.has_unicast = has_unicast && !frames.scheme().unicast_only;
        self.packets.has_short_bursts =
            self.rates.is_steady() || frames.full_packet_count() < *TRAIN.start();
        self.is_stale = true;
    }

    /// The title's packets pass no port, since its sender is on this host's loopback.
    pub(crate) fn bypass_port(&mut self) {
        self.first_allocation = None;
        self.allocation = Allocation::default();
    }

    /// The driver has left all of the title's groups, so the viewer needs no allocation for now.
    pub(crate) fn suspend(&mut self) {
        self.joined = ChannelSet::default();
        self.is_stale = false;
    }

    #[inline]
    pub(super) fn handle_arrival(&mut self, now: Moment, arrival: Arrival, frames: &Frames) {
        // Without a port, nothing would read the meter.
        if self.first_allocation.is_some() && arrival.frame.0 < frames.layout().frame_count() {
            self.packets.handle_arrival(now, arrival, frames.packet_count(arrival.frame));
        }
    }

    /// A fetch begins while no other is under way.
    pub(super) fn handle_first_fetch(&mut self, now: Moment) {
        self.fetches.handle_first_fetch(now);
    }

    /// A fetch has brought this many of the title's bytes.
    pub(super) fn handle_fetched(&mut self, now: Moment, bytes: u64) {
        self.packets.handle_fetched(on_wire(bytes));
        let rate = self.fetches.handle_fetched(now, on_wire(bytes));
        let is_faster_than_thought = rate > self.allocation.limit.unwrap_or_default() * 2.0;
        self.is_stale |= is_faster_than_thought && !self.excluded().is_empty();
    }

    /// A lease has been granted. The grant may name streams to join, and say what each layer carries.
    pub(super) fn handle_grant(&mut self, now: Moment, streams: ChannelSet, layer_bps: &[u64]) {
        self.first_grant.get_or_insert(now);
        self.is_stale = true;
        self.rates.handle_grant(streams, layer_bps);
    }

    /// The speeds and losses of multicast packets since the last call, and the highest rate of fetches. `expected` is
    /// the least rate that the fetches under way should have, unless the port holds them up.
    pub(super) fn read_meters(
        &mut self,
        now: Moment,
        expected: Option<BitRate>,
    ) -> (Measurement, BitRate) {
        let is_starved = expected.is_some_and(|rate| self.fetches.is_slower_than(now, rate));
        (self.packets.read(now, is_starved), self.fetches.take_fastest())
    }

    /// The summed rate of these layers.
    pub(super) fn rate_of(&self, layers: ChannelSet) -> BitRate {
        layers.iter().map(|layer| self.rates.of(layer)).sum()
    }

    /// Whether the viewer can do without a layer, by fetching its frames.
    pub(super) fn has_unicast(&self) -> bool {
        self.has_unicast
    }

    /// What a viewer with unicast asks of the port, if it would like to join the `wanted` layers.
    pub(super) fn demand(
        &self,
        now: Moment,
        wanted: ChannelSet,
        frames: &Frames,
        readers: &Readers,
    ) -> PortDemand {
        let backlog = Backlog::new(now, frames, readers);
        let demand = |(layer, start, end): (Channel, PlayTime, PlayTime)| {
            let is_joined = self.joined.contains(layer);
            let playouts = readers.playing().filter(|playout| playout.reached() < end);
            let needed_at = playouts.map(|it| it.wanted_at(start.max(it.reached()))).min();
            // A joined layer brings the frames that are due on it, unless some were missed and will not be sent again.
            let brings_due = is_joined && (self.rates.is_from_grant() || !self.has_gaps);
            let saved = if brings_due { backlog.due[layer.as_usize()] } else { BitRate::ZERO };
            let extra = self.rates.of(layer) - saved;
            LayerDemand { layer, needed_at: needed_at.unwrap_or(Moment::NEVER), extra, is_joined }
        };
        let layers = spans(frames.map().layers()).filter(|(layer, ..)| wanted.contains(*layer));
        let can_fetch = frames.timeline().is_some() || self.age(now) < TIMELINE_TIME;
        let fetches_opening = |it: &Playout| it.is_instant() && !it.shares_whole_opening();
        PortDemand {
            layers: layers.map(demand).collect(),
            due: backlog.overdue + backlog.due.iter().copied().sum(),
            need: backlog.need,
            is_steady: self.rates.is_steady(),
            has_just_left: self.left_at.is_some_and(|at| now < at + REJOIN_DELAY),
            // Fetches from a sender that is nearly full are slow whatever the port.
            shows_speed: readers.has_spare_capacity()
                && can_fetch
                && readers.playing().any(fetches_opening),
        }
    }

    /// Takes a new allocation, and adjusts the playouts to it. Returns whether the sender should be told.
    pub(super) fn handle_allocation(
        &mut self,
        now: Moment,
        allocation: Allocation,
        is_leased: bool,
        readers: &mut Readers,
    ) -> bool {
        // A change in the port's rate alone is not worth a renewal.
        let summary = |it: &Self| it.port_state().map(|port| (port.unheard, port.bps.is_some()));
        let before = summary(self);
        if self.joined.without(allocation.excluded) != self.joined {
            self.left_at = Some(now);
        }
        self.allocation = allocation;
        self.first_allocation.get_or_insert(now);
        self.is_stale = false;
        let is_being_sent = !is_leased || self.first_grant.is_some_and(|at| at + JOIN_TIME <= now);
        self.has_gaps |= self.is_tight() && is_being_sent;

        let is_limited = self.has_gaps && self.is_tight();
        // A periodic broadcast delivers in time only for the short lead, so the long one would fetch frames needlessly
        // unless the viewer has had to leave a layer.
        let relies_on_unicast = self.rates.is_from_grant() || self.left_at.is_some();
        for playout in readers.playouts_mut() {
            playout.has_slow_port = is_limited && relies_on_unicast;
            if is_limited && allocation.excluded.contains(Channel(0)) {
                playout.stop_sharing_opening();
            }
        }
        summary(self) != before
    }

    /// From when a frame may be fetched that is due at `fetch_at`. That is early only if the port barely keeps up.
    #[inline]
    pub(super) fn fetch_ahead_at(&self, fetch_at: Moment) -> Moment {
        if self.allocation.fetches_ahead { fetch_at - HORIZON } else { Moment::NEVER }
    }

    /// Whether to give up a partial frame, because a full queue dropped its packets and the sender has time to
    /// multicast it again. Other viewers may share that transmission, whereas a fetch would only add to the queue.
    pub(super) fn leaves_to_multicast(
        &self,
        now: Moment,
        frame: FrameIndex,
        frames: &Frames,
        readers: &Readers,
    ) -> bool {
        let (Some(timeline), Some(holes)) = (frames.timeline(), frames.holes(frame)) else {
            return false;
        };
        let play_time = timeline.play_time(frame);
        let can_wait =
            |it: &Playout| play_time < it.reached() || now + SOON < it.fetch_at(play_time);
        self.rates.is_from_grant()
            && self.has_gaps
            && self.is_tight()
            && holes.runs().any(|run| is_overflow(run.end - run.start))
            && readers.playing().all(can_wait)
    }
}
