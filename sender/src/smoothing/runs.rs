//! CBA and MCBA: runs at a constant rate, each reaching as far down the river as any could.
//!
//! The lines that a run might yet follow form a convex polygon, with height and rate as its axes.
//! Each point of the river cuts a piece off. When none is left, the last corner to go was the run.

use super::{Corridor, Point, slope};

/// Where a lower rate begins. A higher one begins wherever it reaches furthest.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Easing {
    /// CBA: at the critical point, where the buffer is empty.
    AtOnce,
    /// MCBA.
    Furthest,
}

#[derive(Clone, Copy)]
struct Line {
    from: Point,
    rate: f64,
}

impl Line {
    fn at(self, time: f64) -> f64 {
        self.from.1 + self.rate * (time - self.from.0)
    }

    fn point(self, time: f64) -> Point {
        (time, self.at(time))
    }

    /// Where it crosses another, within a span of time.
    fn crossing(self, other: Self, start: f64, end: f64) -> Point {
        let gap = |time| self.at(time) - other.at(time);
        let share = gap(start) / (gap(start) - gap(end));
        self.point(start + (end - start) * if share.is_nan() { 1.0 } else { share.clamp(0.0, 1.0) })
    }
}

/// The corners of the polygon, in order.
struct Candidates {
    lines: Vec<Line>,
    tolerance: f64,
}

const FLOOR: f64 = 1.0;
const CEILING: f64 = -1.0;

impl Candidates {
    /// Keeps the lines that are on the right side of a wall. If none is, it gives the nearest.
    fn keep(&mut self, side: f64, (time, wall): Point) -> Result<(), Line> {
        let margin = |line: &Line| side * (line.at(time) - wall);
        let inside = |line: &Line| margin(line) >= -self.tolerance;
        if self.lines.iter().all(inside) {
            return Ok(());
        }
        let mut kept = Vec::new();
        for (line, next) in self.lines.iter().zip(self.lines.iter().cycle().skip(1)) {
            kept.extend(Some(*line).filter(inside));
            if inside(line) != inside(next) && margin(line).max(margin(next)) > self.tolerance {
                let share = margin(line) / (margin(line) - margin(next));
                kept.push(Line {
                    from: (time, wall),
                    rate: line.rate + (next.rate - line.rate) * share,
                });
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
pub(super) fn chart(corridor: &Corridor, easing: Easing) -> Vec<Point> {
    // In the narrowed river, no run within the peak leads to a dead end.
    let peak = corridor.least_peak();
    let (Corridor { times, under, over }, tolerance) =
        (corridor.narrowed_to(peak), corridor.tolerance());
    let wall =
        |side, place: usize| (times[place], if side == FLOOR { under[place] } else { over[place] });
    let start = wall(FLOOR, 0);
    let lines = [0.0, peak].map(|rate| Line { from: start, rate }).into();
    let (mut candidates, mut corners, mut place) =
        (Candidates { lines, tolerance }, vec![start], 1);
    // The run before, and the latest time at which the next may leave it.
    let mut before: Option<(Line, f64)> = None;
    let mut turn_to = |run: Line, before: Option<(Line, f64)>| {
        let since = corners[corners.len() - 1];
        let corner = before.map_or(since, |(before, until)| before.crossing(run, since.0, until));
        corners.push(corner);
        corner
    };

    while place < times.len() {
        let fits = |side| Some((side, candidates.keep(side, wall(side, place)).err()?));
        let Some((side, run)) = [FLOOR, CEILING].into_iter().find_map(fits) else {
            place += 1;
            continue;
        };
        let corner = turn_to(run, before);
        let ahead = wall(side, place);
        let bank = Line { from: ahead, rate: slope(wall(side, place - 1), ahead) };
        let exit = run.crossing(bank, times[place - 1].max(corner.0), ahead.0);
        let passed = times.partition_point(|time| *time <= corner.0).min(place)..place;

        let is_empty = |at: &usize| run.at(times[*at]) - under[*at] <= 4.0 * tolerance;
        if (side, easing) == (CEILING, Easing::AtOnce)
            && let Some(critical) = passed.clone().rfind(is_empty)
        {
            let from = run.point(times[critical]);
            candidates.lines = vec![Line { from, rate: 0.0 }, Line { from, rate: run.rate }];
            (before, place) = (Some((run, from.0)), critical + 1);
            continue;
        }
        // The next run leaves this one between its corner and its exit, turning from that wall.
        let rate = if side == FLOOR { peak } else { 0.0 };
        candidates.lines = vec![run, Line { from: corner, rate }, Line { from: exit, rate }];
        let walls = passed.map(|at| (-side, at)).chain([(FLOOR, place), (CEILING, place)]);
        if walls
            .into_iter()
            .try_for_each(|(side, at)| candidates.keep(side, wall(side, at)))
            .is_err()
        {
            // Only rounding can lose the line along the wall.
            candidates.lines = vec![bank];
        }
        (before, place) = (Some((run, exit.0)), place + 1);
    }
    turn_to(candidates.lines[0], before);
    corners.push(wall(FLOOR, times.len() - 1));
    corridor.straightened(corners)
}
