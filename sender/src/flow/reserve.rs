//! Computes the just-in-time rate of a variable-bitrate title, which a flow's reserve rate is based on.
//!
//! That is the lowest rate that keeps a viewer on or ahead of a smoothing plan to the end, even if its buffer fills on
//! the way. A viewer that gets this rate never needs more. For a constant-bitrate title it is equation 6.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::flow::{Need, Reading};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::BitRate;

use super::FlowOptions;
use crate::smoothing::{
    Algorithm, Constraints, Corridor, CurvePoint, Plan, PlayoutCurve, height, slope,
};

/// The paper's Δt: the time between a viewer's claims, in seconds.
const STEP_S: f64 = 1.0;
/// A deadline that is nearer than this many seconds, or has passed, is treated as this far off.
const MIN_DEADLINE_S: f64 = 0.5;

/// The rates that one reader needs and can use, or their sums over a viewer's readers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Want {
    /// The just-in-time rate of the readers that play.
    pub playing: BitRate,
    /// The just-in-time rate of downloads, which get no beta (section 4.1).
    pub downloading: BitRate,
    /// The highest rate that the viewer's buffer, and what is left of the title, allow (equations 4 and 5).
    pub most: BitRate,
}

impl Want {
    /// The sum of the two, field by field.
    pub fn and(self, other: Self) -> Self {
        Self {
            playing: self.playing + other.playing,
            downloading: self.downloading + other.downloading,
            most: self.most + other.most,
        }
    }
}

/// A curve of bytes against time. The bytes that a viewer has received must stay on or above it.
#[derive(Debug)]
struct LowerBound {
    points: Vec<CurvePoint>,
    /// `hull[i]` is the index of the point after `i` on the upper convex hull of `points[i..]`, or `i` for the last.
    hull: Vec<usize>,
}

impl LowerBound {
    fn new(points: Vec<CurvePoint>) -> Self {
        let mut curve = Self { hull: (0..points.len()).collect(), points };
        for place in (0..curve.points.len() - 1).rev() {
            curve.hull[place] = curve.steepest(curve.points[place], place + 1);
        }
        curve
    }

    /// The index of the point in `points[first..]` that takes the highest rate to reach from `from`.
    fn steepest(&self, from: CurvePoint, first: usize) -> usize {
        let rate = |place: usize| slope(from, self.points[place]);
        let mut place = first;
        while self.hull[place] > place && rate(self.hull[place]) >= rate(place) {
            place = self.hull[place];
        }
        place
    }

    /// The lowest constant rate, in bytes a second, that stays on or above the curve when starting at `from`.
    fn rate_from(&self, from: CurvePoint) -> f64 {
        let first = self.points.partition_point(|(time, _)| *time < from.0 + MIN_DEADLINE_S);
        let mut rate: f64 = 0.0;
        if first > 0 {
            rate = rate.max((self.points[first - 1].1 - from.1) / MIN_DEADLINE_S);
        }
        if first < self.points.len() {
            rate = rate.max(slope(from, self.points[self.steepest(from, first)]));
        }
        rate
    }
}

/// A title's smoothing plan for one size of buffer, indexed to give the just-in-time rate at any position and level.
#[derive(Debug)]
pub struct Reserve {
    timeline: Arc<Timeline>,
    corridor: Corridor,
    plan: LowerBound,
    underflow: LowerBound,
    /// For each constant-rate run of the plan, the plan's highest rate from there on, in bytes a second.
    peaks: Vec<f64>,
    /// For each time in the corridor, the highest rate needed by a viewer whose buffer is full then or later.
    full_buffer_rates: Vec<f64>,
    lead: Option<Duration>,
}

/// Replaces each value by the greatest of it, all later values, and zero.
fn suffix_maxima(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    let mut max = 0.0;
    for value in values.iter_mut().rev() {
        max = value.max(max);
        *value = max;
    }
    values
}

impl Reserve {
    /// How long before play begins a plan starts to send.
    pub const WAIT: Duration = Duration::from_secs(2);

    /// Without `--client-buffer`, a viewer is sent no more than this many bytes ahead of play.
    pub const USUAL_ROOM: u64 = 256 << 20;

    /// Plans a title for a viewer with a buffer of `buffer` bytes.
    pub fn new(timeline: Arc<Timeline>, buffer: u64, options: &FlowOptions) -> Self {
        let constraints = Constraints { buffer, wait: Self::WAIT, residency: options.residency };
        let playout = PlayoutCurve::of(&timeline);
        let plan = Plan::new(&playout, options.smoothing, constraints);
        let limits_residency = matches!(options.smoothing, Algorithm::Tcba | Algorithm::Rtcba);
        let lead = limits_residency.then(|| plan.residency(&playout).max(options.residency));
        let peaks = suffix_maxima(plan.corners.windows(2).map(|run| slope(run[0], run[1])));
        let corridor = plan.corridor;
        let plan = LowerBound::new(plan.corners);
        let times = || corridor.times.iter().copied();
        let underflow = LowerBound::new(times().zip(corridor.under.iter().copied()).collect());
        let overflow = times().zip(corridor.over.iter().copied());
        let full_buffer_rates = suffix_maxima(overflow.map(|point| plan.rate_from(point)));
        Self { timeline, corridor, plan, underflow, peaks, full_buffer_rates, lead }
    }

    /// How far ahead of play a viewer may fetch. `None` unless the smoothing algorithm limits how long bytes stay in
    /// the buffer, as `--residency` does.
    pub fn lead(&self) -> Option<Duration> {
        self.lead
    }

    /// The rates for a reader that is `time` seconds into play, and has received the first `held` bytes in play order.
    pub fn want_at(&self, time: f64, held: f64, paused: bool) -> Want {
        let Corridor { times, over, .. } = &self.corridor;
        let mut rate = self.underflow.rate_from((time, held));
        // A reader that has jumped ahead of the plan need not catch up faster than the plan's own peak rate.
        let run = self.plan.points[1..].partition_point(|(end, _)| *end <= time);
        if let Some(peak) = self.peaks.get(run) {
            rate = rate.max(self.plan.rate_from((time, held)).min(*peak));
        }
        if let Some(later) = self.full_buffer_rates.get(times.partition_point(|at| *at <= time)) {
            rate = rate.max(*later);
        }
        // Before the plan begins, the buffer has as much room as just after.
        let next_claim = (time + if paused { 0.0 } else { STEP_S }).max(times[1]);
        let room = height(times, over, next_claim) - held;
        Want {
            playing: BitRate::from_bps(rate * 8.0),
            downloading: BitRate::ZERO,
            most: BitRate::from_bps(room.max(0.0) * 8.0 / STEP_S),
        }
    }

    /// The rates for one reader in a claim. They are zero if the reader is past the end of the title.
    pub fn want(&self, need: Need) -> Want {
        let layout = self.timeline.layout();
        let frame = FrameIndex(need.frame);
        if frame.0 >= layout.frame_count() {
            return Want::default();
        }
        let due_in = (need.due_in_ms as f64 / 1e3).max(MIN_DEADLINE_S);
        if need.reading == Reading::Downloading {
            let bits = (layout.size() - layout.span(frame).start) as f64 * 8.0;
            let downloading = BitRate::from_bps(bits / due_in);
            let most = BitRate::from_bps(bits / STEP_S);
            return Want { playing: BitRate::ZERO, downloading, most };
        }
        let play_time = self.timeline.play_time(frame);
        let held = self.timeline.rank(play_time) as f64 * layout.frame_bytes() as f64;
        self.want_at(play_time.as_secs_f64() - due_in, held, need.reading == Reading::Paused)
    }
}
