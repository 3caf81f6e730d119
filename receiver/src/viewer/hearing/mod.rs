//! A viewer's side of congestion control: what it tells its [`Port`](super::Port), and what it does
//! about the layers that do not fit. Rates are on the wire.

mod fetches;
mod rates;
mod wants;

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Scheme};
use fuzzycast_common::lease::{JOIN_TIME, PortState};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::Viewer;
use super::line::Line;
use super::port::{Arrival, Meter, Reading, TRAIN, Verdict, is_overflow};
use super::reassembly::Partial;
use fetches::FetchMeter;
use rates::LayerRates;
use wants::{HORIZON, SOON};

/// So many of a title's bytes with their headers and seals, which add about 5% by either way.
fn on_wire(bytes: u64) -> u64 {
    bytes + bytes / 20
}

#[derive(Debug, Default)]
pub(super) struct Hearing {
    meter: Meter,
    fetches: FetchMeter,
    rates: LayerRates,
    first_grant: Option<Moment>,
    /// Whether it can fetch what it does not hear, once it has the timeline.
    has_unicast: bool,
    /// When a port first chose its layers.
    first_choice: Option<Moment>,
    /// Whether the port has yet to choose for the title as it now is.
    pub(super) has_news: bool,
    verdict: Verdict,
    /// The layers that it has joined.
    pub(super) heard: ChannelSet,
    /// When it last had to leave one.
    left_at: Option<Moment>,
    /// Whether it may have missed frames for lack of room.
    has_gaps: bool,
}

impl Hearing {
    #[inline]
    pub(super) fn unheard(&self) -> ChannelSet {
        self.verdict.unheard
    }

    /// What its leases say of the layers.
    pub(super) fn report(&self) -> Option<PortState> {
        let bps = self.verdict.limit.map(|limit| limit.bps() as u64);
        self.has_gaps.then_some(PortState::new(bps, self.verdict.unheard))
    }

    pub(super) fn is_tight(&self) -> bool {
        self.verdict.limit.is_some()
    }

    /// For how long a port has chosen its layers.
    pub(super) fn age(&self, now: Moment) -> Duration {
        now - self.first_choice.unwrap_or(now)
    }

    /// News may let it hear more, so the port is to choose at once.
    #[inline]
    pub(super) fn next_wake(&self) -> Moment {
        let may_hear_more = self.awaits_choice() || !self.verdict.unheard.is_empty();
        if self.has_news && may_hear_more { Moment::ZERO } else { Moment::NEVER }
    }

    /// Whether its first joins must wait until the port has chosen.
    #[inline]
    pub(super) fn awaits_choice(&self) -> bool {
        self.first_choice.is_some() && self.has_news && self.heard.is_empty()
    }

    /// Whether its fetches share a short queue with multicast, which more than one frame would overflow.
    pub(super) fn shares_queue(&self) -> bool {
        self.verdict.shares_queue
    }

    /// A fetch begins while no other is under way.
    pub(super) fn handle_first_fetch(&mut self, now: Moment) {
        self.fetches.handle_first_fetch(now);
    }

    /// A fetch has brought this many of the title's bytes.
    pub(super) fn handle_fetched(&mut self, now: Moment, bytes: u64) {
        self.meter.handle_fetched(on_wire(bytes));
        let rate = self.fetches.handle_fetched(now, on_wire(bytes));
        let known = self.verdict.limit.unwrap_or_default();
        self.has_news |= !self.verdict.unheard.is_empty() && rate > known * 2.0;
    }

    /// A lease has been granted. It may name the streams to hear, and say what each layer carries.
    pub(super) fn handle_grant(&mut self, now: Moment, streams: ChannelSet, layer_bps: &[u64]) {
        self.first_grant.get_or_insert(now);
        self.has_news = true;
        self.rates.handle_grant(streams, layer_bps);
    }
}

impl Viewer {
    /// Works out what each layer carries under a scheme with this wait, for a viewer with unicast or
    /// without.
    pub fn expect_scheme(&mut self, scheme: Scheme, wait: Duration, has_unicast: bool) {
        self.hearing.rates = LayerRates::expected(self.layout, self.ledger.layers(), scheme, wait);
        self.hearing.has_unicast = has_unicast && !self.pickup.unicast_only;
        self.hearing.meter.has_short_bursts = self.hearing.rates.is_steady()
            || self.packet_size.count(self.layout.record_bytes()) < *TRAIN.start();
        self.hearing.has_news = true;
    }

    /// A packet of the title has come by multicast, wanted or not.
    #[inline]
    pub fn handle_arrival(&mut self, now: Moment, arrival: Arrival) {
        // No port chooses for a title on loopback, so nothing would read its meter.
        if self.hearing.first_choice.is_some() && arrival.frame.0 < self.layout.frame_count() {
            let packets = self.packet_size.count(self.layout.record_len(arrival.frame));
            self.hearing.meter.handle_arrival(now, arrival, packets);
        }
    }

    /// What its packets have shown of the port since the last call, and the fastest that unicast has come.
    pub(super) fn read_meters(&mut self, now: Moment) -> (Reading, BitRate) {
        let is_slow = |it: &Arc<Timeline>| self.hearing.fetches.is_slower_than(now, it.mean_rate());
        // A sender that is nearly full is slow whatever the port.
        let is_starved = self.repair.is_fetching()
            && self.conditions().spare_capacity
            && self.timeline.as_ref().is_some_and(is_slow);
        (self.hearing.meter.read(now, is_starved), self.hearing.fetches.take_fastest())
    }

    /// Its sender is on this host's loopback, so whatever a port chose for another sender no longer holds.
    pub(crate) fn pass_no_port(&mut self) {
        self.hearing.first_choice = None;
        self.hearing.verdict = Verdict::default();
    }

    /// Its driver hears nothing of the title for now, so no port chooses for it.
    pub(crate) fn stop_hearing(&mut self) {
        self.hearing.heard = ChannelSet::default();
        self.hearing.has_news = false;
    }

    pub(super) fn handle_verdict(&mut self, now: Moment, verdict: Verdict) {
        let hearing = &mut self.hearing;
        let gist = |hearing: &Hearing| hearing.report().map(|it| (it.unheard, it.bps.is_some()));
        let reported = gist(hearing);
        if hearing.heard.without(verdict.unheard) != hearing.heard {
            hearing.left_at = Some(now);
        }
        let could_hear =
            self.leasing.is_none() || hearing.first_grant.is_some_and(|at| at + JOIN_TIME <= now);
        hearing.has_gaps |= verdict.limit.is_some() && could_hear;
        hearing.first_choice.get_or_insert(now);
        hearing.has_news = false;
        if std::mem::replace(&mut hearing.verdict, verdict) != verdict {
            self.repair.wake_now();
        }
        for line in &mut self.lines {
            // A broadcast that is heard whole keeps its promise only for the usual lead.
            let relies_on_unicast = hearing.rates.is_told() || hearing.left_at.is_some();
            line.has_slow_port = relies_on_unicast && hearing.has_gaps && hearing.is_tight();
            if verdict.limit.is_some() && verdict.unheard.contains(Channel(0)) && hearing.has_gaps {
                line.stop_sharing_opening();
            }
        }
        if let Some(leasing) = self.leasing.as_mut().filter(|_| gist(hearing) != reported) {
            leasing.renew_all();
        }
    }

    /// Whether a frame with this play time is in a layer that does not fit the port.
    #[inline]
    pub(super) fn is_unheard(&self, play_time: PlayTime) -> bool {
        let unheard = self.hearing.unheard();
        !unheard.is_empty() && unheard.contains(self.ledger.layers().of(play_time))
    }

    /// From when a frame may be fetched because the port is barely fast enough for the reader.
    #[inline]
    pub(super) fn slow_port_fetch_at(&self, line: &Line, play_time: PlayTime) -> Moment {
        match self.hearing.verdict.works_ahead {
            true => line.fetch_at(play_time) - HORIZON,
            false => Moment::NEVER,
        }
    }

    /// Whether to give up a damaged frame, since a full queue has taken part of it and the sender has time
    /// to send it again. Others may share that, and a fetch would only add to the queue.
    pub(super) fn leaves_to_multicast(
        &self,
        now: Moment,
        frame: FrameIndex,
        partial: &Partial,
    ) -> bool {
        let Some(timeline) = self.timeline.as_deref() else { return false };
        let play_time = timeline.play_time(frame);
        let holes = self.all_packets(frame).without(partial.pieces.packets);
        self.hearing.rates.is_told()
            && self.hearing.has_gaps
            && self.hearing.is_tight()
            && holes.runs().any(|run| is_overflow(run.end - run.start))
            && self
                .playing_lines()
                .all(|line| play_time < line.reached() || now + SOON < line.fetch_at(play_time))
    }
}
