//! The just-in-time rate of a title whose rate varies.
//!
//! It is the least rate that keeps a viewer on or ahead of a smoothing plan from now to the end,
//! even if its buffer fills on the way. A viewer who gets that rate never needs more. For a
//! constant-rate title it is the paper's equation 6.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::flow::{Need, Reading};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::BitRate;

use super::FlowOptions;
use crate::smoothing::{
    Algorithm, Constraints, Corridor, Plan, PlayoutCurve, Point, height, slope,
};

/// The paper's Δt: the time between a viewer's claims, in seconds.
const STEP: f64 = 1.0;
/// A deadline nearer than this, or past, is taken to be this far off.
const SOONEST: f64 = 0.5;

/// What one reader, or all of a viewer's, can use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Want {
    /// The just-in-time rate of readers who play,
    pub playing: BitRate,
    /// and of downloads, which need no beta.
    pub downloading: BitRate,
    /// The most that its buffer, and what is left of the title, allow (equations 4 and 5).
    pub most: BitRate,
}

impl Want {
    /// Both together.
    pub fn and(self, other: Self) -> Self {
        Self {
            playing: self.playing + other.playing,
            downloading: self.downloading + other.downloading,
            most: self.most + other.most,
        }
    }
}

/// A curve that a viewer must stay on or above.
#[derive(Debug)]
struct Target {
    points: Vec<Point>,
    /// For each point, the next on the upper hull of it and those after.
    hull: Vec<usize>,
}

impl Target {
    fn new(points: Vec<Point>) -> Self {
        let mut target = Self { hull: (0..points.len()).collect(), points };
        for place in (0..target.points.len() - 1).rev() {
            target.hull[place] = target.steepest(target.points[place], place + 1);
        }
        target
    }

    /// Of the points from `first` on, the one that needs the highest rate.
    fn steepest(&self, from: Point, first: usize) -> usize {
        let (rate, mut place) = (|place: usize| slope(from, self.points[place]), first);
        while self.hull[place] > place && rate(self.hull[place]) >= rate(place) {
            place = self.hull[place];
        }
        place
    }

    /// The least constant rate that does so, in bytes a second.
    fn rate_from(&self, from: Point) -> f64 {
        let first = self.points.partition_point(|(time, _)| *time < from.0 + SOONEST);
        let near = first.checked_sub(1).map(|near| (self.points[near].1 - from.1) / SOONEST);
        let far = (first < self.points.len())
            .then(|| slope(from, self.points[self.steepest(from, first)]));
        near.into_iter().chain(far).fold(0.0, f64::max)
    }
}

/// A title's plan for one size of buffer, ready to give the rate needed from any state.
#[derive(Debug)]
pub struct Reserve {
    timeline: Arc<Timeline>,
    corridor: Corridor,
    plan: Target,
    underflow: Target,
    /// For each run, the plan's peak from there on.
    peaks: Vec<f64>,
    /// For each point of the river, the most needed by a viewer whose buffer is full there or later.
    forced: Vec<f64>,
    lead: Option<Duration>,
}

/// Each value replaced by the greatest from there on.
fn greatest_from(values: impl DoubleEndedIterator<Item = f64>) -> Vec<f64> {
    let mut most = 0.0;
    let mut greatest: Vec<_> = values
        .rev()
        .map(|value| {
            most = value.max(most);
            most
        })
        .collect();
    greatest.reverse();
    greatest
}

impl Reserve {
    /// The time that a plan has before play begins.
    pub const WAIT: Duration = Duration::from_secs(2);

    /// Without `--client-buffer`, a viewer is sent no more than this ahead of play.
    pub const USUAL_ROOM: u64 = 256 << 20;

    /// Plans a title for a viewer with this much room.
    pub fn new(timeline: Arc<Timeline>, buffer: u64, options: &FlowOptions) -> Self {
        let constraints = Constraints { buffer, wait: Self::WAIT, residency: options.residency };
        let playout = PlayoutCurve::of(&timeline);
        let plan = Plan::new(&playout, options.smoothing, constraints);
        let limited = matches!(options.smoothing, Algorithm::Tcba | Algorithm::Rtcba);
        let lead = limited.then(|| plan.residency(&playout).max(options.residency));
        let peaks = greatest_from(plan.corners.windows(2).map(|run| slope(run[0], run[1])));
        let (plan, corridor) = (Target::new(plan.corners), plan.corridor);
        let underflow = Target::new(
            corridor.times.iter().copied().zip(corridor.under.iter().copied()).collect(),
        );
        let forced = greatest_from(
            corridor
                .times
                .iter()
                .zip(&corridor.over)
                .map(|(time, over)| plan.rate_from((*time, *over))),
        );
        Self { timeline, corridor, plan, underflow, peaks, forced, lead }
    }

    /// How far ahead of play a viewer may fetch, if the operator limits that.
    pub fn lead(&self) -> Option<Duration> {
        self.lead
    }

    /// For a reader who has this many bytes, at this many seconds of play.
    pub fn want_at(&self, time: f64, held: f64, paused: bool) -> Want {
        let Corridor { times, over, .. } = &self.corridor;
        let forced = self.forced.get(times.partition_point(|at| *at <= time));
        // One who has jumped ahead of the plan need not catch up faster than the plan goes.
        let peak = self.peaks.get(self.plan.points[1..].partition_point(|(end, _)| *end <= time));
        let planned = peak.map(|peak| self.plan.rate_from((time, held)).min(*peak));
        let rate = planned
            .iter()
            .chain(forced)
            .copied()
            .fold(self.underflow.rate_from((time, held)), f64::max);
        // Before the plan begins, the buffer has as much room as just after.
        let room =
            height(times, over, (time + if paused { 0.0 } else { STEP }).max(times[1])) - held;
        Want {
            playing: BitRate::from_bps(rate * 8.0),
            downloading: BitRate::ZERO,
            most: BitRate::from_bps(room.max(0.0) * 8.0 / STEP),
        }
    }

    /// For a reader as a claim describes it. One who is past the end wants nothing.
    pub fn want(&self, need: Need) -> Want {
        let (layout, frame) = (self.timeline.layout(), FrameIndex(need.frame));
        if frame.0 >= layout.frame_count() {
            return Want::default();
        }
        let due_in = (need.due_in_ms as f64 / 1e3).max(SOONEST);
        if need.reading == Reading::Downloading {
            let bits = (layout.size() - layout.span(frame).start) as f64 * 8.0;
            let (downloading, most) =
                (BitRate::from_bps(bits / due_in), BitRate::from_bps(bits / STEP));
            return Want { playing: BitRate::ZERO, downloading, most };
        }
        let play_time = self.timeline.play_time(frame);
        let held = self.timeline.rank(play_time) as f64 * layout.frame_bytes() as f64;
        self.want_at(play_time.as_secs_f64() - due_in, held, need.reading == Reading::Paused)
    }
}
