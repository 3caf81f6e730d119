//! The `hybrid` scheme (the Fuzzycast paper, 2.3 and 2.4): a frame is broadcast only if that costs less than sending it
//! to each viewer. The rest is a prefix of each layer, which viewers fetch as they do anything that would be late.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::lease::{Directions, LeaseId};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment, PlayTime};

use super::fuzzycast::{self, Fuzzycast, Periods};
use super::{LayerGoal, TitlePlan, plan::SchemeDefinition};
use crate::calendar::{LoadChange, Slot};
use crate::pacer::Burst;
use crate::policy::{Booker, CHOOSE_LAYERS, LeaseUpdate, Policy};

/// The arrival rate is measured over this many viewers. Its error is then about a sixth, which costs under 1% of
/// bandwidth, since the optimum is flat.
const SAMPLE: usize = 32;
/// The prefixes are set again when the arrival rate has changed by this factor.
const STEP: f64 = 1.15;

pub(super) const DEFINITION: SchemeDefinition = SchemeDefinition {
    needs_leases: |_| true,
    policy: |plan| Box::new(Hybrid::new(plan)),
    expected_rate,
    ..fuzzycast::DEFINITION
};

fn expected_rate(plan: &TitlePlan, arrivals: f64) -> BitRate {
    let per_second = plan.per_second(arrivals);
    Periods::new(plan).total_rate(|frame, period| {
        let layer = plan.layers().as_slice()[plan.fec.layer(frame).as_usize()];
        let joined_for = (plan.wait + layer.end.as_duration()).as_secs_f64();
        let shortest = shortest_period(per_second, joined_for, plan.options.layer_goal);
        if period < shortest { per_second } else { 1.0 / period }
    })
}

/// The shortest period, in seconds, that is worth broadcasting in a layer that each viewer receives for `joined_for`.
///
/// With λ arrivals `per_second`, unicast sends a frame λ times a second, and multicast once in each period. For the
/// network, multicast also costs the links of a tree to the layer's λ × `joined_for` viewers (2.3.2).
fn shortest_period(per_second: f64, joined_for: f64, goal: LayerGoal) -> f64 {
    match goal {
        LayerGoal::Client => 1.0 / per_second,
        LayerGoal::Network => (per_second * joined_for).powf(goal.exponent()).max(1.0) / per_second,
    }
}

struct Hybrid {
    plan: TitlePlan,
    broadcast: Fuzzycast,
    leases: HashSet<LeaseId>,
    /// When the latest leases were first taken, oldest first.
    arrivals: VecDeque<Moment>,
    /// The arrivals per second that the prefixes are set for.
    rate: f64,
    /// For each layer, the indices in play order of the frames after its prefix.
    broadcast_ranks: Vec<Range<usize>>,
    /// Whether each frame has a booking.
    booked: Vec<bool>,
}

impl Hybrid {
    fn new(plan: &TitlePlan) -> Self {
        let empty_ranges = plan.layers().as_slice().iter().scan(0, |end, layer| {
            *end += layer.frames as usize;
            Some(*end..*end)
        });
        Self {
            plan: plan.clone(),
            broadcast: Fuzzycast::new(plan),
            leases: HashSet::new(),
            arrivals: VecDeque::new(),
            rate: 0.0,
            broadcast_ranks: empty_ranges.collect(),
            booked: vec![false; plan.timeline().play_order().len()],
        }
    }

    /// Arrivals per second. The time since the last arrival counts too, so the rate falls when viewers stop coming.
    fn measured_rate(&self, now: Moment) -> f64 {
        let span = self.arrivals.front().map_or(Duration::ZERO, |oldest| now - *oldest);
        self.arrivals.len().saturating_sub(2) as f64 / span.as_secs_f64().max(1e-3)
    }

    /// Sets the prefixes for the present arrival rate. No booking is cancelled, since a viewer may rely on it: a frame
    /// that joins a prefix is sent once more, and then not booked again.
    fn adapt(&mut self, now: Moment, booker: &mut Booker<'_>) {
        let rate = self.measured_rate(now);
        if (self.rate / STEP..=self.rate * STEP).contains(&rate) {
            return;
        }
        self.rate = rate;
        let timeline = self.plan.timeline();
        let (wait, goal) = (self.plan.wait.as_secs_f64(), self.plan.options.layer_goal);
        let (mut added, mut dropped) = (Vec::new(), Vec::new());
        for (layer, ranks) in self.plan.layers().as_slice().iter().zip(&mut self.broadcast_ranks) {
            let period = shortest_period(rate, wait + layer.end.as_secs_f64(), goal);
            let prefix = timeline.rank(PlayTime::from_millis(((period - wait) * 1e3) as u32));
            let start = prefix.clamp(ranks.end - layer.frames as usize, ranks.end);
            added.extend_from_slice(&timeline.play_order()[start.min(ranks.start)..ranks.start]);
            dropped.extend_from_slice(&timeline.play_order()[ranks.start..start.max(ranks.start)]);
            ranks.start = start;
        }
        self.broadcast.declare(LoadChange::Remove, &dropped, booker);
        self.broadcast.declare(LoadChange::Add, &added, booker);
        added.retain(|frame| !self.booked[frame.as_usize()]);
        for frame in &added {
            self.booked[frame.as_usize()] = true;
        }
        self.broadcast.book_first(Slot::at(now), &added, None, booker);
    }

    fn is_broadcast(&self, frame: FrameIndex) -> bool {
        let timeline = self.plan.timeline();
        let ranks = self.broadcast_ranks[self.plan.fec.layer(frame).as_usize()].clone();
        let first = timeline.play_order()[ranks].first();
        first.is_some_and(|first| timeline.play_time(*first) <= timeline.play_time(frame))
    }
}

impl Policy for Hybrid {
    fn stop(&mut self, booker: &mut Booker<'_>) {
        let order = self.plan.timeline().play_order();
        let frames = self.broadcast_ranks.iter().flat_map(|ranks| &order[ranks.clone()]);
        self.broadcast.declare(LoadChange::Remove, &Vec::from_iter(frames.copied()), booker);
    }

    fn handle_slot(&mut self, now: Slot, booker: &mut Booker<'_>) {
        self.adapt(now.start(), booker);
        self.broadcast.handle_slot(now, booker);
    }

    fn handle_sent(&mut self, now: Slot, burst: &Burst, booker: &mut Booker<'_>) {
        let repeats = self.is_broadcast(burst.frame);
        self.booked[burst.frame.as_usize()] = repeats;
        if repeats {
            self.broadcast.handle_sent(now, burst, booker);
        }
    }

    fn handle_lease(&mut self, update: LeaseUpdate, booker: &mut Booker<'_>) -> Directions {
        if self.leases.insert(update.id) {
            self.arrivals.drain(..self.arrivals.len().saturating_sub(SAMPLE));
            self.arrivals.push_back(update.now);
            self.adapt(update.now, booker);
        }
        CHOOSE_LAYERS
    }

    fn handle_lease_end(&mut self, _: Moment, lease: LeaseId) {
        self.leases.remove(&lease);
    }
}
