//! A viewer's side of congestion control: what it tells its [`Port`](super::Port), and what it does
//! about the layers that do not fit. Rates are on the wire.

use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Layers, Scheme};
use fuzzycast_common::lease::PortState;
use fuzzycast_common::title::{FrameIndex, Layout};
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::Viewer;
use super::line::Line;
use super::port::{Arrival, LayerWant, Meter, TRAIN, Verdict, Wants, is_overflow};
use super::reassembly::Partial;

/// What headers and seals add to a title's bytes, by either way.
const WIRE_FACTOR: f64 = 1.05;
/// Frames that are to be fetched within this time count as the viewer's present load.
const SOON: Duration = Duration::from_secs(4);
/// Those that should have been fetched by now are to come within this time.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How far ahead it looks for busy scenes, and at most works ahead.
const HORIZON: Duration = Duration::from_secs(30);
/// A port with room for this many times the readers' mean rate needs no look at the scenes ahead.
const PEAK_FACTOR: f64 = 6.0;
/// The sender allows this long for a join, so it need not hear of a shorter delay.
const JOIN_TIME: Duration = Duration::from_millis(150);
/// A viewer whose timeline has not come within this time may be unable to reach the sender after all.
const TIMELINE_TIME: Duration = Duration::from_millis(300);
/// Fetches are judged to be slow once they have been under way for this long.
const STARVED: Duration = Duration::from_millis(300);
/// A layer that has been left is not joined again for this long.
const REJOIN_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Hearing {
    pub(super) meter: Meter,
    /// What each layer carries, by the catalogue or else by the sender's last grant.
    rates: Vec<BitRate>,
    /// Whether they are streams, whose rates do not vary.
    is_steady: bool,
    /// The most streams that a grant has told it to hear at once, each at its one layer's rate.
    streams: usize,
    /// Whether the rates are from a grant. A sender that gives them also sends missed frames again.
    is_told: bool,
    first_grant: Option<Moment>,
    /// The fastest that unicast has come since the port last looked.
    pub(super) unicast_rate: BitRate,
    /// Since when fetches have been under way, and the bytes that they have brought.
    fetching: (Moment, u64),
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
        self.fetching = (now, 0);
    }

    pub(super) fn handle_fetched(&mut self, now: Moment, bytes: u64) {
        let wire_bytes = (bytes as f64 * WIRE_FACTOR) as u64;
        self.meter.handle_fetched(wire_bytes);
        let (since, total) = &mut self.fetching;
        *total += wire_bytes;
        if now > *since {
            let rate = BitRate::of(*total, now - *since);
            let known = self.verdict.limit.unwrap_or_default();
            self.has_news |= !self.verdict.unheard.is_empty() && rate > known * 2.0;
            self.unicast_rate = self.unicast_rate.max(rate);
        }
    }

    /// A grant has named the streams to hear.
    pub(super) fn handle_streams(&mut self, streams: ChannelSet) {
        self.streams = self.streams.max(streams.iter().count());
    }

    fn rate_of(&self, layer: Channel) -> BitRate {
        self.rates.get(layer.as_usize()).copied().unwrap_or_default() * self.streams.max(1) as f64
    }
}

/// Each layer with the play times that it spans.
fn spans(layers: &Layers) -> impl Iterator<Item = (Channel, PlayTime, PlayTime)> {
    let ends = layers.as_slice().iter().map(|layer| layer.end);
    let starts = std::iter::once(PlayTime::ZERO).chain(ends.clone());
    (0..).zip(starts.zip(ends)).map(|(layer, (start, end))| (Channel(layer), start, end))
}

/// About what each layer carries, going by the catalogue alone.
fn expected_rates(layout: Layout, layers: &Layers, scheme: Scheme, wait: Duration) -> Vec<BitRate> {
    const SHORTEST: Duration = Duration::from_millis(100);
    let wire_bytes = |layer: Channel| {
        let frames = f64::from(layers.as_slice()[layer.as_usize()].frames);
        (frames * layout.frame_bytes() as f64 * WIRE_FACTOR) as u64
    };
    let rate = |(layer, start, end): (Channel, PlayTime, PlayTime)| {
        let span = (end - start).max(SHORTEST);
        let stream = BitRate::of(wire_bytes(layer), span);
        // Each frame repeats once in the wait and its play time.
        let periodic = |wait: Duration| {
            stream * span.div_duration_f64((wait + start.as_duration()).max(SHORTEST)).ln_1p()
        };
        match scheme {
            Scheme::Fuzzycast | Scheme::Hybrid => periodic(wait),
            // At its busiest, it is a broadcast for viewers who hardly wait.
            Scheme::Demand => periodic(wait.min(Duration::from_secs(1))),
            // Every channel has one rate, at which the first segment takes the wait.
            Scheme::Opb => BitRate::of(wire_bytes(Channel(0)), wait.max(SHORTEST)),
            // The least that one stream can be. Loss shows if it is more.
            Scheme::Merge | Scheme::Unicast => stream,
        }
    };
    spans(layers).map(rate).collect()
}

impl Viewer {
    /// Works out what each layer carries under a scheme with this wait, for a viewer with unicast or without. Not offered: only our own
    /// packages use it.
    #[doc(hidden)]
    pub fn expect_scheme(&mut self, scheme: Scheme, wait: Duration, has_unicast: bool) {
        self.hearing.rates = expected_rates(self.layout, self.ledger.layers(), scheme, wait);
        self.hearing.is_steady = matches!(scheme, Scheme::Merge | Scheme::Opb);
        self.hearing.is_told = false;
        self.hearing.streams = 0;
        self.hearing.has_unicast = has_unicast && !self.pickup.unicast_only;
        self.hearing.meter.has_short_bursts = self.hearing.is_steady
            || self.packet_size.count(self.layout.record_bytes()) < *TRAIN.start();
        self.hearing.has_news = true;
    }

    /// A lease has been granted, perhaps with what each layer carries. Not offered: only our own packages
    /// use it.
    #[doc(hidden)]
    pub fn handle_layer_rates(&mut self, now: Moment, layer_bps: &[u64]) {
        let hearing = &mut self.hearing;
        hearing.first_grant.get_or_insert(now);
        hearing.has_news = true;
        if layer_bps.len() == self.ledger.layers().as_slice().len() {
            hearing.rates = layer_bps.iter().map(|bps| BitRate::from_bps(*bps as f64)).collect();
            hearing.is_told = true;
        }
    }

    /// A packet of the title has come by multicast, wanted or not. Not offered: only our own packages use it.
    #[doc(hidden)]
    #[inline]
    pub fn handle_arrival(&mut self, now: Moment, arrival: Arrival) {
        if arrival.frame.0 < self.layout.frame_count() {
            let packets = self.packet_size.count(self.layout.record_len(arrival.frame));
            self.hearing.meter.handle_arrival(now, arrival, packets);
        }
    }

    /// Whether its fetches come more slowly than the title plays, though the sender has room.
    pub(super) fn is_starved(&self, now: Moment) -> bool {
        let (since, bytes) = self.hearing.fetching;
        self.repair.is_fetching()
            && self.conditions().spare_capacity
            && since + STARVED < now
            && self
                .timeline
                .as_ref()
                .is_some_and(|it| BitRate::of(bytes, now - since) < it.mean_rate())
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

    /// What all the layers that it wants carry.
    pub(super) fn multicast_rate(&self) -> BitRate {
        self.ledger.wanted_layers().iter().map(|layer| self.hearing.rate_of(layer)).sum()
    }

    /// More than its readers will need in any scene.
    pub(super) fn peak_need(&self) -> BitRate {
        let Some(timeline) = &self.timeline else { return BitRate::ZERO };
        let speeds: f64 = self.playing_lines().map(|line| f64::from(line.speed())).sum();
        timeline.mean_rate() * (speeds * PEAK_FACTOR)
    }

    fn playing_lines(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(|line| line.attached && !line.download)
    }

    /// A viewer without unicast cannot fetch what it does not hear, so all its layers are its load.
    pub(super) fn wants_of_port(&mut self, now: Moment) -> Wants {
        if !self.hearing.has_unicast {
            return Wants { due: self.multicast_rate(), ..Wants::default() };
        }
        self.follow_readers(now);
        let wanted = self.layers(now);
        let backlog = self.backlog(now);
        // A sender that is nearly full is slow whatever the port.
        let sender_has_room = self.conditions().spare_capacity;
        let hearing = &self.hearing;
        let want = |(layer, start, end): (Channel, PlayTime, PlayTime)| {
            let is_heard = hearing.heard.contains(layer);
            let lines = self.playing_lines().filter(|line| line.reached() < end);
            let needed_at = lines.map(|line| line.wanted_at(start.max(line.reached()))).min();
            // Frames that are due are part of a heard layer's rate, unless they have been missed for good.
            let brings_due = is_heard && (hearing.is_told || !hearing.has_gaps);
            let saved = if brings_due { backlog.due[layer.as_usize()] } else { BitRate::ZERO };
            let extra = hearing.rate_of(layer) - saved;
            LayerWant { layer, needed_at: needed_at.unwrap_or(Moment::NEVER), extra, is_heard }
        };
        let spans = spans(self.ledger.layers()).filter(|(layer, ..)| wanted.contains(*layer));
        let is_fetching = self.timeline.is_some() || hearing.age(now) < TIMELINE_TIME;
        let fetches_opening = |line: &Line| line.is_instant() && !line.shares_whole_opening();
        Wants {
            layers: spans.map(want).collect(),
            due: backlog.overdue + backlog.due.iter().copied().sum(),
            need: backlog.need,
            is_steady: hearing.is_steady,
            has_just_left: hearing.left_at.is_some_and(|at| now < at + REJOIN_DELAY),
            shows_speed: sender_has_room
                && is_fetching
                && self.playing_lines().any(fetches_opening),
        }
    }

    fn backlog(&self, now: Moment) -> Backlog {
        let layers = self.ledger.layers();
        let due = vec![BitRate::ZERO; layers.count().into()];
        let mut backlog = Backlog { due, need: BitRate::ZERO, overdue: BitRate::ZERO };
        let Some(timeline) = self.timeline.as_deref() else { return backlog };
        let frame_bytes = (self.layout.frame_bytes() as f64 * WIRE_FACTOR) as u64;
        for line in self.playing_lines() {
            let fetch_at =
                |frame: &FrameIndex| line.expects_fetch_at(now, timeline.play_time(*frame));
            let ahead = &timeline.play_order()[timeline.rank(line.reached())..];
            let lacking = ahead[..ahead.partition_point(|frame| fetch_at(frame) < now + HORIZON)]
                .iter()
                .filter(|frame| self.ledger.wants(**frame) && line.frames.contains(frame));
            let mut need = BitRate::ZERO;
            for (count, frame) in (1..).zip(lacking) {
                let time_left = fetch_at(frame) - now;
                need = need.max(BitRate::of(count * frame_bytes, time_left.max(SOON)));
                if time_left.is_zero() {
                    backlog.overdue = backlog.overdue + BitRate::of(frame_bytes, CATCH_UP);
                } else if time_left < SOON {
                    let due = &mut backlog.due[layers.of(timeline.play_time(*frame)).as_usize()];
                    *due = *due + BitRate::of(frame_bytes, SOON);
                }
            }
            backlog.need = backlog.need + need;
        }
        backlog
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
            let relies_on_unicast = hearing.is_told || hearing.left_at.is_some();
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
        self.hearing.is_told
            && self.hearing.has_gaps
            && self.hearing.is_tight()
            && holes.runs().any(|run| is_overflow(run.end - run.start))
            && self
                .playing_lines()
                .all(|line| play_time < line.reached() || now + SOON < line.fetch_at(play_time))
    }
}

/// The frames that a viewer's readers lack within the horizon.
struct Backlog {
    /// For each layer, the rate of those that are to be fetched soon.
    due: Vec<BitRate>,
    /// The lowest steady rate that brings them all in time.
    need: BitRate,
    /// The rate for catching up on those that multicast is too late for.
    overdue: BitRate,
}
