//! CBA and MCBA: plans made of *runs* at a constant rate, each of which stays in the corridor for as long as any could.
//!
//! The straight lines that a run might yet follow form a convex polygon, with height and rate as its axes. Each point
//! of the corridor's walls cuts a piece off the polygon. When nothing is left, the last corner to go was the run.

use super::{Corridor, CurvePoint, slope};

/// Where a run with a lower rate begins. A run with a higher rate always begins where it reaches furthest.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RateDecrease {
    /// CBA: at the last point where the run before left the buffer empty.
    AtCriticalPoint,
    /// MCBA: wherever the new run reaches furthest.
    Furthest,
}

/// The straight line through `from` whose slope is `rate`, in bytes per second.
#[derive(Clone, Copy)]
struct RunLine {
    from: CurvePoint,
    rate: f64,
}

impl RunLine {
    fn at(self, time: f64) -> f64 {
        self.from.1 + self.rate * (time - self.from.0)
    }

    fn point(self, time: f64) -> CurvePoint {
        (time, self.at(time))
    }

    /// Where this line crosses `other`, clamped to the times from `start` to `end`.
    fn crossing(self, other: Self, start: f64, end: f64) -> CurvePoint {
        let gap = |time| self.at(time) - other.at(time);
        let share = gap(start) / (gap(start) - gap(end));
        self.point(start + (end - start) * if share.is_nan() { 1.0 } else { share.clamp(0.0, 1.0) })
    }
}

/// The corners of the polygon, in order.
struct RunCandidates {
    lines: Vec<RunLine>,
    tolerance: f64,
}

/// A wall of the corridor, as the sign of a line's height over it while the line is inside.
const FLOOR: f64 = 1.0;
const CEILING: f64 = -1.0;

impl RunCandidates {
    /// Keeps the lines that pass on the inner side of a point of a wall. If none does, the error is the nearest line.
    fn keep(&mut self, side: f64, (time, wall): CurvePoint) -> Result<(), RunLine> {
        let margin = |line: &RunLine| side * (line.at(time) - wall);
        let inside = |line: &RunLine| margin(line) >= -self.tolerance;
        if self.lines.iter().all(inside) {
            return Ok(());
        }
        let mut kept = Vec::new();
        for (line, next) in self.lines.iter().zip(self.lines.iter().cycle().skip(1)) {
            kept.extend(Some(*line).filter(inside));
            if inside(line) != inside(next) && margin(line).max(margin(next)) > self.tolerance {
                let share = margin(line) / (margin(line) - margin(next));
                let rate = line.rate + (next.rate - line.rate) * share;
                kept.push(RunLine { from: (time, wall), rate });
            }
        }
        if kept.is_empty() {
            let nearest = self.lines.iter().max_by(|a, b| margin(a).total_cmp(&margin(b)));
            return Err(*nearest.expect("there is always a line"));
        }
        self.lines = kept;
        Ok(())
    }
}

/// The corners of a plan with the least peak.
pub(super) fn corners(corridor: &Corridor, decrease: RateDecrease) -> Vec<CurvePoint> {
    // In the narrowed corridor, no run within the peak leads to a dead end.
    let peak = corridor.least_peak();
    let Corridor { times, under, over } = corridor.narrowed_to(peak);
    let tolerance = corridor.tolerance();
    let wall = |side, at: usize| (times[at], if side == FLOOR { under[at] } else { over[at] });
    let mut corners = vec![wall(FLOOR, 0)];
    let lines = [0.0, peak].map(|rate| RunLine { from: corners[0], rate }).into();
    let mut candidates = RunCandidates { lines, tolerance };
    let mut place = 1;
    // The previous run, and the latest time at which the next may leave it.
    let mut before: Option<(RunLine, f64)> = None;
    let mut turn_to = |run: RunLine, before: Option<(RunLine, f64)>| {
        let since = corners[corners.len() - 1];
        let corner = before.map_or(since, |(before, until)| before.crossing(run, since.0, until));
        corners.push(corner);
        corner
    };

    while place < times.len() {
        let blocks = |side| Some((side, candidates.keep(side, wall(side, place)).err()?));
        let Some((side, run)) = [FLOOR, CEILING].into_iter().find_map(blocks) else {
            place += 1;
            continue;
        };
        let corner = turn_to(run, before);
        let ahead = wall(side, place);
        let along_wall = RunLine { from: ahead, rate: slope(wall(side, place - 1), ahead) };
        let exit = run.crossing(along_wall, times[place - 1].max(corner.0), ahead.0);
        let passed = times.partition_point(|time| *time <= corner.0).min(place)..place;

        let is_empty = |at: &usize| run.at(times[*at]) - under[*at] <= 4.0 * tolerance;
        if (side, decrease) == (CEILING, RateDecrease::AtCriticalPoint)
            && let Some(critical) = passed.clone().rfind(is_empty)
        {
            let from = run.point(times[critical]);
            candidates.lines = vec![RunLine { from, rate: 0.0 }, RunLine { from, rate: run.rate }];
            before = Some((run, from.0));
            place = critical + 1;
            continue;
        }
        // The next run branches off between `corner` and `exit`, where this run hits the wall, and turns away from it.
        let rate = if side == FLOOR { peak } else { 0.0 };
        candidates.lines = vec![run, RunLine { from: corner, rate }, RunLine { from: exit, rate }];
        let mut walls = passed.map(|at| (-side, at)).chain([(FLOOR, place), (CEILING, place)]);
        if walls.any(|(side, at)| candidates.keep(side, wall(side, at)).is_err()) {
            // The line along the wall always fits, unless rounding errors have removed it.
            candidates.lines = vec![along_wall];
        }
        before = Some((run, exit.0));
        place += 1;
    }
    turn_to(candidates.lines[0], before);
    corners.push(wall(FLOOR, times.len() - 1));
    corridor.straightened(corners)
}
