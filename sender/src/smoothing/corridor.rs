//! The curves of underflow and overflow, between which a plan must stay.

use std::time::Duration;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;

use super::shortest_path;

/// A time in seconds from when play begins, and the bytes that have been sent or played by then.
pub(crate) type CurvePoint = (f64, f64);

/// The rate between two points, in bytes per second.
pub(crate) fn slope(from: CurvePoint, to: CurvePoint) -> f64 {
    (to.1 - from.1) / (to.0 - from.0)
}

/// A curve's height at `time`, by linear interpolation. The curve is level beyond its ends.
pub(crate) fn height(times: &[f64], heights: &[f64], time: f64) -> f64 {
    match times.partition_point(|at| *at <= time) {
        0 => heights[0],
        next if next == times.len() => heights[next - 1],
        next => {
            let from = (times[next - 1], heights[next - 1]);
            from.1 + slope(from, (times[next], heights[next])) * (time - from.0)
        }
    }
}

/// How many bytes a player has used by each time at which it needs some.
#[derive(Clone, Debug)]
pub struct PlayoutCurve(Vec<(Duration, u64)>);

impl PlayoutCurve {
    /// From each picture's or frame's play time and size, in play order. `None` if the total is zero or overflows.
    pub fn new(pictures: impl IntoIterator<Item = (Duration, u64)>) -> Option<Self> {
        let mut steps: Vec<(Duration, u64)> = Vec::new();
        for (time, bytes) in pictures {
            let (before, total) = steps.last().copied().unwrap_or_default();
            if time <= before {
                steps.pop();
            }
            steps.push((time.max(before), total.checked_add(bytes)?));
        }
        steps.last().is_some_and(|(_, total)| *total > 0).then_some(Self(steps))
    }

    /// The curve of a title's frames.
    pub fn of(timeline: &Timeline) -> Self {
        let layout = timeline.layout();
        let frame = |&it| (timeline.play_time(it).as_duration(), layout.frame_len(it) as u64);
        Self::new(timeline.play_order().iter().map(frame)).expect("a title has bytes")
    }

    /// The peak rate if each picture is sent in the time since the one before.
    pub fn unsmoothed_peak(&self) -> BitRate {
        let rates = self.0.windows(2).map(|it| BitRate::of(it[1].1 - it[0].1, it[1].0 - it[0].0));
        rates.fold(BitRate::ZERO, BitRate::max)
    }

    pub(super) fn points(&self) -> impl Iterator<Item = CurvePoint> {
        self.0.iter().map(|(time, total)| (time.as_secs_f64(), *total as f64))
    }

    /// The corridor for a buffer of `buffer` bytes. With a `residency`, no picture may be sent longer than that before
    /// it plays, and the corridor also has a point at each such time.
    pub(super) fn corridor(
        &self,
        buffer: u64,
        wait: Duration,
        residency: Option<Duration>,
    ) -> Corridor {
        // `Duration`s here count from the first byte sent.
        let wait = wait.max(Duration::from_millis(1));
        let residency = residency.map(|time| time.max(Duration::from_millis(1)));
        let due = || self.0.iter().map(|(time, _)| *time + wait);
        let released = due().filter_map(|due| due.checked_sub(residency?));
        let mut grid: Vec<_> = [Duration::ZERO].into_iter().chain(due()).chain(released).collect();
        grid.sort();
        grid.dedup();

        let due_before = |end: Duration| {
            let count = self.0.partition_point(|(time, _)| *time + wait < end);
            self.0[..count].last().map_or(0, |(_, total)| *total)
        };
        let mut corridor = Corridor::default();
        for at in grid {
            let under = due_before(at + Duration::from_nanos(1));
            let allowed = due_before(residency.map_or(Duration::MAX, |time| at + time));
            let over = if at.is_zero() { 0 } else { under.saturating_add(buffer).min(allowed) };
            corridor.times.push(at.as_secs_f64() - wait.as_secs_f64());
            corridor.under.push(under as f64);
            corridor.over.push(over as f64);
        }
        corridor
    }
}

/// The least (`under`) and most (`over`) bytes that may have been sent by each time. Both rise, and meet at each end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Corridor {
    pub(crate) times: Vec<f64>,
    pub(crate) under: Vec<f64>,
    pub(crate) over: Vec<f64>,
}

impl Corridor {
    /// A number of bytes that is larger than any rounding error.
    pub(super) fn tolerance(&self) -> f64 {
        1e-9 + 1e-11 * self.under[self.under.len() - 1]
    }

    /// MVBA: the heights of the plan with the least variance of rate.
    pub(super) fn shortest_path(&self) -> Vec<f64> {
        shortest_path(&self.times, &self.under, &self.over)
    }

    /// The lowest peak rate of any plan, in bytes per second.
    pub(super) fn least_peak(&self) -> f64 {
        let corners = self.corners(&self.shortest_path());
        corners.windows(2).map(|run| slope(run[0], run[1])).fold(0.0, f64::max)
    }

    /// RCBS: the heights of the plan that sends each byte as late as the rate `peak` allows.
    pub(super) fn latest(&self, peak: f64) -> Vec<f64> {
        let (mut heights, mut critical) = (self.under.clone(), self.under.len() - 1);
        for place in (1..heights.len() - 1).rev() {
            let needed = heights[critical] - peak * (self.times[critical] - self.times[place]);
            if needed > heights[place] { heights[place] = needed } else { critical = place }
        }
        heights
    }

    /// This corridor, with the overflow curve raised wherever the rate `peak` needs an earlier start.
    pub(super) fn widened_for(self, peak: f64) -> Self {
        let over = self.over.iter().zip(self.latest(peak)).map(|(over, needed)| over.max(needed));
        Self { over: over.collect(), ..self }
    }

    /// The part of this corridor that a plan within the rate `peak` can reach, and can finish from.
    pub(super) fn narrowed_to(&self, peak: f64) -> Self {
        let (under, mut over) = (self.latest(peak), self.over.clone());
        // The latest place at which the buffer can be full.
        let mut full = 0;
        for at in 1..over.len() {
            let reached = over[full] + peak * (self.times[at] - self.times[full]);
            if reached < over[at] { over[at] = reached.max(under[at]) } else { full = at }
        }
        Self { times: self.times.clone(), under, over }
    }

    /// Where a plan with these heights bends, and its ends.
    pub(super) fn corners(&self, heights: &[f64]) -> Vec<CurvePoint> {
        self.straightened(self.times.iter().copied().zip(heights.iter().copied()))
    }

    /// The points, without those that lie on a straight line between their neighbours.
    pub(super) fn straightened(
        &self,
        points: impl IntoIterator<Item = CurvePoint>,
    ) -> Vec<CurvePoint> {
        let mut corners: Vec<CurvePoint> = Vec::new();
        for point in points {
            if let [.., from, middle] = corners[..]
                && (from.1 + slope(from, point) * (middle.0 - from.0) - middle.1).abs()
                    <= self.tolerance()
            {
                corners.pop();
            }
            if corners.last().is_none_or(|last| last.0 < point.0) {
                corners.push(point);
            }
        }
        corners
    }
}
