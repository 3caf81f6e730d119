//! Cuts a title into segments, each as large as its deadline allows. Times are in seconds, from when
//! the title begins to play.

use std::time::Duration;

use fuzzycast_common::catalogue::{Layer, Layers};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;

/// What all the channels of a title, or of a story, have in common.
pub(super) struct Cutting<'a> {
    /// The paper's r: the most that a channel sends.
    pub(super) rate: BitRate,
    /// Lost at each change of channel.
    pub(super) guard: f64,
    /// A viewer joins a channel no sooner than this before its segment plays.
    pub(super) lookahead: Option<Duration>,
    /// What so many frames come to on the air, parity included.
    pub(super) air_bytes: &'a dyn Fn(&Timeline, usize) -> f64,
    pub(super) max_segments: usize,
}

/// One title's segments, which are its layers.
#[derive(Clone, Debug)]
pub(crate) struct Segments {
    pub(crate) layers: Layers,
    /// The paper's s: how many channels a viewer hears at once.
    pub(crate) concurrency: u8,
    pub(crate) lookahead: Option<Duration>,
    /// The most that a channel sends.
    pub(crate) rate: BitRate,
    /// The time in which each channel must repeat.
    pub(super) cycles: Vec<f64>,
    /// What each is expected to send in that time.
    pub(super) bytes: Vec<f64>,
}

impl Cutting<'_> {
    /// `free` says when each of the viewer's ears is free, and is left saying that after the title.
    ///
    /// A segment must be whole before it plays, since a viewer may join anywhere in its cycle. One
    /// who joins in the middle of a frame needs a cycle and that frame.
    pub(super) fn cut(&self, timeline: &Timeline, free: &mut [f64]) -> Option<Segments> {
        let (order, frame_time) =
            (timeline.play_order(), (self.air_bytes)(timeline, 1) * 8.0 / self.rate.bps());
        let (mut layers, mut cycles, mut bytes, mut first) =
            (Vec::new(), Vec::new(), Vec::new(), 0);
        while first < order.len() && layers.len() < self.max_segments {
            let due = layers.last().map_or(0.0, |before: &Layer| before.end.as_secs_f64());
            let ear = free.iter_mut().min_by(|a, b| a.total_cmp(b))?;
            let joins =
                self.lookahead.map_or(*ear, |lookahead| ear.max(due - lookahead.as_secs_f64()));
            let cycle = due - joins - self.guard - frame_time;
            let fits =
                |frames: usize| (self.air_bytes)(timeline, frames) * 8.0 <= cycle * self.rate.bps();
            let mut frames = 0;
            for step in (0..usize::BITS - order.len().leading_zeros()).rev().map(|bit| 1 << bit) {
                frames += if first + frames + step <= order.len() && fits(frames + step) {
                    step
                } else {
                    0
                };
            }
            // Viewers tell a frame's layer by its play time, so frames that share one stay together.
            let end = order
                .get(first + frames)
                .map_or(timeline.duration(), |next| timeline.play_time(*next));
            let frames = if first + frames == order.len() {
                frames
            } else {
                timeline.rank(end).checked_sub(first)?
            };
            layers.push(Layer { end, frames: Some(frames as u32).filter(|frames| *frames > 0)? });
            cycles.push(cycle);
            bytes.push((self.air_bytes)(timeline, frames));
            (*ear, first) = (due, first + frames);
        }
        let layers = Layers::new(layers, timeline.layout())?;
        Some(Segments {
            layers,
            concurrency: free.len() as u8,
            lookahead: self.lookahead,
            rate: self.rate,
            cycles,
            bytes,
        })
    }
}

impl Segments {
    /// Each channel's mean rate. A short last segment goes no faster than it must.
    pub(crate) fn rates(&self) -> impl Iterator<Item = BitRate> {
        self.bytes
            .iter()
            .zip(&self.cycles)
            .map(|(bytes, cycle)| BitRate::from_bps(bytes * 8.0 / cycle))
    }

    /// The time for which a viewer hears each channel.
    pub(crate) fn cycles(&self) -> &[f64] {
        &self.cycles
    }

    /// The most bytes that a viewer holds, if it hears each channel as early as it may.
    pub(crate) fn peak_buffer(&self, timeline: &Timeline, wait: f64) -> u64 {
        let frame_bytes = timeline.layout().frame_bytes() as f64;
        let (mut free, mut due, mut spans) =
            (vec![-wait; self.concurrency.into()], 0.0, Vec::new());
        for (layer, cycle) in self.layers.as_slice().iter().zip(&self.cycles) {
            let Some(ear) = free.iter_mut().min_by(|a, b| a.total_cmp(b)) else { break };
            let joins = self
                .lookahead
                .map_or(*ear, |lookahead| ear.max(due - lookahead.as_secs_f64() - 1.0));
            spans.push((joins, *cycle, f64::from(layer.frames)));
            (*ear, due) =
                (joins + cycle * (1.0 - 1.0 / f64::from(layer.frames)), layer.end.as_secs_f64());
        }
        let held = |(played, frame): (usize, _)| {
            let now = timeline.play_time(frame).as_secs_f64();
            spans
                .iter()
                .map(|(joins, cycle, frames)| {
                    (frames * ((now - joins) / cycle).clamp(0.0, 1.0)).ceil()
                })
                .sum::<f64>()
                - played as f64
        };
        // Sampling can miss a peak by as many frames as it skips.
        let step = timeline.play_order().len().div_ceil(2000);
        let peak = timeline
            .play_order()
            .iter()
            .copied()
            .enumerate()
            .step_by(step)
            .map(held)
            .fold(0.0, f64::max);
        ((peak + step as f64) * frame_bytes) as u64
    }
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::title::Layout;
    use fuzzycast_common::units::PlayTime;

    use super::*;

    /// Segment lengths in seconds, for a constant-rate title in frames of a millisecond.
    fn lengths(seconds: u32, wait: f64, r: f64, s: usize) -> Vec<f64> {
        let layout = Layout::new(2748 * 1000 * u64::from(seconds), 2).unwrap();
        let title = Timeline::constant_rate(layout, PlayTime::from_millis(seconds * 1000)).unwrap();
        let air_bytes = &|_: &Timeline, frames: usize| frames as f64 * 2748.0;
        let cutting = Cutting {
            rate: title.mean_rate() * r,
            guard: 0.0,
            lookahead: None,
            air_bytes,
            max_segments: 64,
        };
        let segments = cutting.cut(&title, &mut vec![-wait; s]).unwrap();
        segments.layers.as_slice().iter().map(|layer| f64::from(layer.frames) / 1000.0).collect()
    }

    #[test]
    fn with_no_guard_the_sizes_are_the_papers() {
        let sizes: Vec<_> =
            lengths(320, 10.001, 1.0, 2).iter().map(|length| (length / 10.0).round()).collect();
        assert_eq!(sizes[..6], [1.0, 2.0, 3.0, 5.0, 8.0, 13.0]);
        assert_eq!(lengths(500, 5.0, 0.25, 8).len(), 24);
    }
}
