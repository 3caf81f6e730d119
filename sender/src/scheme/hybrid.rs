//! The adaptive hybrid (Fuzzycast 2.3 and 2.4): a frame is broadcast only if that costs less than
//! sending it to each viewer. The rest is a prefix that viewers fetch, as they fetch anything that
//! would be late.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Moment, PlayTime};

use super::fuzzycast::Fuzzycast;
use super::{LayerGoal, TitlePlan};
use crate::calendar::Slot;
use crate::policy::Booker;
use crate::policy::{BY_LAYERS, Policy};

/// The arrival rate is measured over this many viewers. It is then off by a sixth, which costs
/// under 1%, since the optimum is flat.
const SAMPLE: usize = 32;
/// The prefix moves when the rate has changed by this factor.
const STEP: f64 = 1.15;

/// The shortest period that is worth broadcasting in a layer that viewers hear for `heard` seconds.
///
/// Unicast costs the sender λ sends a second, and multicast one in each period. For the network,
/// multicast also costs the links of a tree to the layer's λ × `heard` viewers (2.3.2).
pub(super) fn shortest_period(per_second: f64, heard: f64, goal: LayerGoal) -> f64 {
    match goal {
        LayerGoal::Client => 1.0 / per_second,
        LayerGoal::Network => (per_second * heard).powf(goal.exponent()).max(1.0) / per_second,
    }
}

pub(super) struct Hybrid {
    plan: TitlePlan,
    broadcast: Fuzzycast,
    leases: HashSet<LeaseId>,
    arrivals: VecDeque<Moment>,
    /// The arrivals a second that the prefixes are set for.
    rate: f64,
    /// For each layer, the ranks of the frames that are broadcast.
    on_air: Vec<Range<usize>>,
    booked: Vec<bool>,
}

impl Hybrid {
    pub(super) fn new(plan: TitlePlan) -> Self {
        let ends = plan.layers().as_slice().iter().scan(0, |end, layer| {
            *end += layer.frames as usize;
            Some(*end..*end)
        });
        Self {
            broadcast: Fuzzycast::new(&plan),
            leases: HashSet::new(),
            arrivals: VecDeque::new(),
            rate: 0.0,
            on_air: ends.collect(),
            booked: vec![false; plan.timeline().play_order().len()],
            plan,
        }
    }

    /// The time since the last arrival counts too, so the rate falls when viewers stop coming.
    fn measured_rate(&self, now: Moment) -> f64 {
        let span = self.arrivals.front().map_or(Duration::ZERO, |oldest| now - *oldest);
        self.arrivals.len().saturating_sub(2) as f64 / span.as_secs_f64().max(1e-3)
    }

    /// No booking is ever cancelled, since a viewer may rely on it. A frame that joins the prefix
    /// goes out once more, and is then not booked again.
    fn adapt(&mut self, now: Moment, calendar: &mut Booker<'_>) {
        let rate = self.measured_rate(now);
        if (self.rate / STEP..=self.rate * STEP).contains(&rate) {
            return;
        }
        self.rate = rate;
        let (timeline, wait) = (self.plan.timeline(), self.plan.wait().as_secs_f64());
        let (mut added, mut dropped) = (Vec::new(), Vec::new());
        for (layer, ranks) in self.plan.layers().as_slice().iter().zip(&mut self.on_air) {
            let period = shortest_period(
                rate,
                wait + layer.end.as_secs_f64(),
                self.plan.options().layer_goal,
            );
            let prefix = timeline.rank(PlayTime::from_millis(((period - wait) * 1e3) as u32));
            let start = prefix.clamp(ranks.end - layer.frames as usize, ranks.end);
            added.extend_from_slice(&timeline.play_order()[start.min(ranks.start)..ranks.start]);
            dropped.extend_from_slice(&timeline.play_order()[ranks.start..start.max(ranks.start)]);
            ranks.start = start;
        }
        self.broadcast.stand(&dropped, -1.0, calendar);
        self.broadcast.stand(&added, 1.0, calendar);
        added.retain(|frame| !std::mem::replace(&mut self.booked[frame.as_usize()], true));
        self.broadcast.book_first(Slot::at(now), &added, None, calendar);
    }

    fn is_on_air(&self, frame: FrameIndex) -> bool {
        let timeline = self.plan.timeline();
        let play_time = timeline.play_time(frame);
        let first = timeline.play_order()
            [self.on_air[self.plan.layers().of(play_time).as_usize()].clone()]
        .first();
        first.is_some_and(|first| timeline.play_time(*first) <= play_time)
    }
}

impl Policy for Hybrid {
    fn stop(&mut self, calendar: &mut Booker<'_>) {
        let order = self.plan.timeline().play_order();
        let frames: Vec<_> =
            self.on_air.iter().flat_map(|ranks| &order[ranks.clone()]).copied().collect();
        self.broadcast.stand(&frames, -1.0, calendar);
    }

    fn handle_slot(&mut self, now: Slot, calendar: &mut Booker<'_>) {
        self.adapt(now.start(), calendar);
        self.broadcast.handle_slot(now, calendar);
    }

    fn handle_sent(
        &mut self,
        now: Slot,
        frame: FrameIndex,
        channel: Channel,
        calendar: &mut Booker<'_>,
    ) {
        self.booked[frame.as_usize()] = self.is_on_air(frame);
        if self.booked[frame.as_usize()] {
            self.broadcast.handle_sent(now, frame, channel, calendar);
        }
    }

    fn handle_lease(
        &mut self,
        now: Moment,
        lease: LeaseId,
        _: Renewal,
        calendar: &mut Booker<'_>,
    ) -> Directions {
        if self.leases.insert(lease) {
            self.arrivals.drain(..self.arrivals.len().saturating_sub(SAMPLE));
            self.arrivals.push_back(now);
            self.adapt(now, calendar);
        }
        BY_LAYERS
    }

    fn handle_lease_end(&mut self, _: Moment, lease: LeaseId) {
        self.leases.remove(&lease);
    }
}
