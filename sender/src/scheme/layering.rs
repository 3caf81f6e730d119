//! Where to split a title into layers (the Fuzzycast paper, 2.2).
//!
//! A viewer receives a layer from when it joins until the layer's last frame is due, at `wait + end`.
//! So a layer costs its rate times `(wait + end)^ρ`. The paper minimises the sum for a constant
//! rate (equations 3 and 7); this minimises it over the real frames, by dynamic programming.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::{Layer, Layers};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::PlayTime;

/// What the boundaries between layers keep lowest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum LayerGoal {
    /// The bytes that each viewer receives
    #[default]
    Client,
    /// The load on all the network's links together
    Network,
}

impl LayerGoal {
    /// The paper's ρ. A tree to m viewers has about m^0.8 links (the Chuang-Sirbu law).
    pub(super) fn exponent(self) -> f64 {
        match self {
            Self::Client => 1.0,
            Self::Network => 0.8,
        }
    }
}

/// A place where a layer could end, with totals of all that plays before it.
#[derive(Clone, Copy, Default)]
struct Cut {
    end: PlayTime,
    frames: u32,
    /// In bytes per second, if each frame is sent once in every `wait + play time`.
    rate: f64,
    /// `(wait + end)^ρ`.
    weight: f64,
}

/// The start of the title, candidate cuts whose deadlines are about 0.1% apart, and the end.
fn cuts(timeline: &Timeline, wait: Duration, goal: LayerGoal) -> Vec<Cut> {
    let due = |time: PlayTime| wait.as_secs_f64() + time.as_secs_f64();
    let rho = goal.exponent();
    let cut = |end, frames, rate| Cut { end, frames, rate, weight: due(end).powf(rho) };
    let mut cuts = vec![Cut::default()];
    let (mut rate, mut last_cut, mut previous) = (0.0, 0.0, None);
    for (frames, &frame) in (0..).zip(timeline.play_order()) {
        let time = timeline.play_time(frame);
        if previous.is_some_and(|previous| previous < time) && due(time) > last_cut * 1.001 {
            cuts.push(cut(time, frames, rate));
            last_cut = due(time);
        }
        previous = Some(time);
        rate += timeline.layout().frame_len(frame) as f64 / due(time);
    }
    cuts.push(cut(timeline.duration(), timeline.layout().frame_count(), rate));
    cuts
}

/// The least cost of reaching a cut with some number of layers, and the cut at which the last of them starts.
#[derive(Clone, Copy)]
struct Split {
    cost: f64,
    start: usize,
}

const UNREACHABLE: Split = Split { cost: f64::INFINITY, start: 0 };

/// Fills `row[ends]` from the row with one layer fewer. A later end never has an earlier best
/// start, so each answer halves the search for the others.
fn fill(cuts: &[Cut], prev: &[Split], row: &mut [Split], ends: Range<usize>, starts: Range<usize>) {
    if ends.is_empty() {
        return;
    }
    let end = ends.start.midpoint(ends.end);
    row[end].start = starts.start;
    for start in starts.start..starts.end.min(end) {
        let cost = prev[start].cost + cuts[end].weight * (cuts[end].rate - cuts[start].rate);
        if cost < row[end].cost {
            row[end] = Split { cost, start };
        }
    }
    let best = row[end].start;
    fill(cuts, prev, row, ends.start..end, starts.start..best + 1);
    fill(cuts, prev, row, end + 1..ends.end, best..starts.end);
}

/// The best split into `count` layers, or fewer if the title has too few play times.
pub(super) fn optimal(timeline: &Timeline, wait: Duration, count: u8, goal: LayerGoal) -> Layers {
    let cuts = cuts(timeline, wait, goal);
    let mut rows = vec![vec![UNREACHABLE; cuts.len()]];
    rows[0][0].cost = 0.0;
    for layers in 1..=usize::from(count.clamp(1, Layers::MAX)).min(cuts.len() - 1) {
        let mut row = vec![UNREACHABLE; cuts.len()];
        fill(&cuts, &rows[layers - 1], &mut row, layers..cuts.len(), layers - 1..cuts.len());
        rows.push(row);
    }

    let mut layers = Vec::new();
    let mut end = cuts.len() - 1;
    for row in rows[1..].iter().rev() {
        let start = row[end].start;
        layers.push(Layer { end: cuts[end].end, frames: cuts[end].frames - cuts[start].frames });
        end = start;
    }
    layers.reverse();
    Layers::new(layers, timeline.layout()).expect("the cuts are in order and cover the title")
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::title::Layout;

    use super::*;

    const WAIT: Duration = Duration::from_secs(30);

    #[test]
    fn a_constant_rate_gives_the_papers_boundaries() {
        let layout = Layout::new(3_600_000_000, 35).unwrap();
        let film = Timeline::constant_rate(layout, PlayTime::from_millis(7_200_000)).unwrap();
        let minutes = [[11.4, 49.1, 120.0], [9.24, 44.06, 120.0]];
        for (goal, minutes) in [LayerGoal::Client, LayerGoal::Network].into_iter().zip(minutes) {
            let layers = optimal(&film, WAIT, 3, goal);
            for (layer, minutes) in layers.as_slice().iter().zip(minutes) {
                let error = layer.end.as_secs_f64() / 60.0 / minutes - 1.0;
                assert!(error.abs() < 0.01, "{layers:?}");
            }
        }
    }

    #[test]
    fn a_variable_rate_gets_the_cheapest_of_all_splits() {
        let mut rng = fastrand::Rng::with_seed(5);
        let layout = Layout::new(2748 * 40, 2).unwrap();
        let times = (0..40).map(|_| PlayTime::from_millis(rng.u32(0..30).pow(2) * 1000)).collect();
        let title = Timeline::new(layout, PlayTime::from_millis(900_000), times).unwrap();
        let times = || layout.frames().map(|frame| title.play_time(frame));
        let cost = |ends: &[PlayTime]| -> f64 {
            let end = |time| ends.iter().find(|end| **end > time).unwrap().as_secs_f64();
            times().map(|time| (end(time) + 30.0) / (time.as_secs_f64() + 30.0)).sum()
        };
        let splits = times().flat_map(|a| times().filter(move |b| a < *b).map(move |b| (a, b)));
        let costs = splits.map(|(a, b)| cost(&[a, b, title.duration()]));
        let cheapest = costs.fold(f64::MAX, f64::min);
        let layers = optimal(&title, WAIT, 3, LayerGoal::Client);
        let ends: Vec<_> = layers.as_slice().iter().map(|layer| layer.end).collect();
        assert!((cost(&ends) - cheapest).abs() < 1e-9);
    }

    #[test]
    fn a_title_of_one_frame_has_one_layer() {
        let title = Timeline::constant_rate(Layout::new(1, 2).unwrap(), PlayTime::from_millis(1));
        assert_eq!(optimal(&title.unwrap(), WAIT, 8, LayerGoal::Client).count(), 1);
    }
}
