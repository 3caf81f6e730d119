//! The curves of underflow and overflow, between which a plan must stay.

use std::time::Duration;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;

use super::taut_string;

/// Seconds from when play begins, and bytes in play order.
pub(crate) type Point = (f64, f64);

/// In bytes a second.
pub(crate) fn slope(from: Point, to: Point) -> f64 {
    (to.1 - from.1) / (to.0 - from.0)
}

/// A curve's height at some time. It is level beyond its ends.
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
    /// From each picture's or frame's play time and size, in play order. `None` if it has no bytes.
    pub fn new(pictures: impl IntoIterator<Item = (Duration, u64)>) -> Option<Self> {
        let mut steps: Vec<(Duration, u64)> = Vec::new();
        for (time, bytes) in pictures {
            let (before, total) = steps.last().copied().unwrap_or_default();
            steps.pop_if(|_| time <= before);
            steps.push((time.max(before), total.checked_add(bytes)?));
        }
        steps.last().is_some_and(|(_, total)| *total > 0).then_some(Self(steps))
    }

    /// A title's, by its frames.
    pub fn of(timeline: &Timeline) -> Self {
        let frame = |frame: &_| {
            (timeline.play_time(*frame).as_duration(), timeline.layout().frame_len(*frame) as u64)
        };
        Self::new(timeline.play_order().iter().map(frame)).expect("a title has bytes")
    }

    /// The peak rate if each picture is sent in the time since the one before.
    pub fn unsmoothed_peak(&self) -> BitRate {
        let rate =
            |pair: &[(Duration, u64)]| BitRate::of(pair[1].1 - pair[0].1, pair[1].0 - pair[0].0);
        self.0.windows(2).map(rate).fold(BitRate::ZERO, BitRate::max)
    }

    pub(super) fn points(&self) -> impl Iterator<Item = Point> {
        self.0.iter().map(|(time, total)| (time.as_secs_f64(), *total as f64))
    }

    /// With a residency, the river also has a point where each picture may begin to be sent.
    pub(super) fn corridor(
        &self,
        buffer: u64,
        wait: Duration,
        residency: Option<Duration>,
    ) -> Corridor {
        // Until it is turned into seconds, time counts from the first byte sent.
        let least = Duration::from_millis(1);
        let (wait, residency) = (wait.max(least), residency.map(|time| time.max(least)));
        let due = || self.0.iter().map(|(time, _)| *time + wait);
        let released = residency
            .into_iter()
            .flat_map(|time| due().filter_map(move |due| due.checked_sub(time)));
        let mut grid: Vec<_> = [Duration::ZERO].into_iter().chain(due()).chain(released).collect();
        grid.sort();
        grid.dedup();

        let due_before = |end: Duration| {
            self.0[..self.0.partition_point(|(time, _)| *time + wait < end)]
                .last()
                .map_or(0, |it| it.1)
        };
        let (size, mut corridor) = (self.0[self.0.len() - 1].1, Corridor::default());
        for at in grid {
            let under = due_before(at + Duration::from_nanos(1));
            let allowed = residency.map_or(size, |time| due_before(at + time));
            corridor.times.push(at.as_secs_f64() - wait.as_secs_f64());
            corridor.under.push(under as f64);
            corridor.over.push(if at.is_zero() {
                0.0
            } else {
                under.saturating_add(buffer).min(allowed) as f64
            });
        }
        corridor
    }
}

/// The least and the most that may have been sent by each time. Both rise, and meet at each end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Corridor {
    pub(crate) times: Vec<f64>,
    pub(crate) under: Vec<f64>,
    pub(crate) over: Vec<f64>,
}

impl Corridor {
    /// In bytes: more than rounding errors come to.
    pub(super) fn tolerance(&self) -> f64 {
        1e-9 + 1e-11 * self.under[self.under.len() - 1]
    }

    /// MVBA.
    pub(super) fn shortest_path(&self) -> Vec<f64> {
        taut_string(&self.times, &self.under, &self.over)
    }

    /// In bytes a second.
    pub(super) fn least_peak(&self) -> f64 {
        self.corners(&self.shortest_path())
            .windows(2)
            .map(|run| slope(run[0], run[1]))
            .fold(0.0, f64::max)
    }

    /// RCBS: each byte as late as this rate allows.
    pub(super) fn latest(&self, peak: f64) -> Vec<f64> {
        let (mut heights, mut critical) = (self.under.clone(), self.under.len() - 1);
        for place in (1..heights.len() - 1).rev() {
            let needed = heights[critical] - peak * (self.times[critical] - self.times[place]);
            if needed > heights[place] { heights[place] = needed } else { critical = place }
        }
        heights
    }

    /// With the overflow curve raised wherever this rate needs an earlier start.
    pub(super) fn widened_for(mut self, peak: f64) -> Self {
        let latest = self.latest(peak);
        self.over.iter_mut().zip(latest).for_each(|(over, needed)| *over = over.max(needed));
        self
    }

    /// Just the part that a plan with this peak can reach, and can finish from.
    pub(super) fn narrowed_to(&self, peak: f64) -> Self {
        let (under, mut over, mut full) = (self.latest(peak), self.over.clone(), 0);
        for place in 1..over.len() {
            let reached = over[full] + peak * (self.times[place] - self.times[full]);
            if reached < over[place] {
                over[place] = reached.max(under[place])
            } else {
                full = place
            }
        }
        Self { times: self.times.clone(), under, over }
    }

    /// Where a plan with these heights bends, and its ends.
    pub(super) fn corners(&self, heights: &[f64]) -> Vec<Point> {
        self.straightened(self.times.iter().copied().zip(heights.iter().copied()))
    }

    pub(super) fn straightened(&self, points: impl IntoIterator<Item = Point>) -> Vec<Point> {
        let mut corners: Vec<Point> = Vec::new();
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
