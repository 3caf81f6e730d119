//! Cuts a title into segments, each as large as its deadline allows. Times are in seconds from the start of play.
//!
//! A viewer has a fixed number of *subscriptions*. Each receives one segment's channel at a time, and moves on to the
//! next segment that the viewer needs when that one is complete.

use std::time::Duration;

use fuzzycast_common::catalogue::{Layer, Layers};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;

/// The limits that all the segments of a title, or of a story, are cut to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SegmentLimits {
    /// The paper's r: the highest rate of one channel.
    pub(crate) rate: BitRate,
    /// The time that a viewer loses at each change of channel.
    pub(super) guard: f64,
    /// A viewer joins a channel no sooner than this before its segment plays.
    pub(super) lookahead: Option<Duration>,
    /// The paper's s: how many subscriptions a viewer has.
    pub(super) concurrency: u8,
    pub(super) max_segments: usize,
}

/// One title's segments, which are its layers.
#[derive(Clone, Debug)]
pub(crate) struct Segments {
    pub(crate) limits: SegmentLimits,
    pub(super) layers: Layers,
    /// The time within which each segment must repeat.
    pub(super) cycles: Vec<f64>,
    /// An estimate of each segment's size, parity included.
    bytes: Vec<f64>,
}

impl SegmentLimits {
    /// `free_at` says when each subscription is free, and is updated to when it is free after this title. `size_of`
    /// gives the bytes in a number of frames, parity included. Returns `None` if the limits cannot be met.
    ///
    /// A segment must be complete before it plays, since a viewer may join anywhere in its cycle. A viewer who joins in
    /// the middle of a frame needs a whole cycle and that frame.
    pub(super) fn cut(
        &self,
        timeline: &Timeline,
        free_at: &mut [f64],
        mut size_of: impl FnMut(usize) -> f64,
    ) -> Option<Segments> {
        let Self { rate, guard, lookahead, max_segments, .. } = *self;
        let order = timeline.play_order();
        let frame_time = size_of(1) * 8.0 / rate.bps();
        let (mut layers, mut cycles, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
        let mut first = 0;
        while first < order.len() && layers.len() < max_segments {
            let due = layers.last().map_or(0.0, |before: &Layer| before.end.as_secs_f64());
            let free = free_at.iter_mut().min_by(|a, b| a.total_cmp(b))?;
            let joins = lookahead.map_or(*free, |ahead| free.max(due - ahead.as_secs_f64()));
            let cycle = due - joins - guard - frame_time;
            // Bisect for the most frames that can be sent in one cycle.
            let mut frames = 0;
            for step in (0..usize::BITS - order.len().leading_zeros()).rev().map(|bit| 1 << bit) {
                let more = frames + step;
                if first + more <= order.len() && size_of(more) * 8.0 <= cycle * rate.bps() {
                    frames = more;
                }
            }
            // Viewers find a frame's layer from its play time, so frames with the same play time stay together.
            let mut end = timeline.duration();
            if let Some(&next) = order.get(first + frames) {
                end = timeline.play_time(next);
                frames = timeline.rank(end).saturating_sub(first);
            }
            if frames == 0 {
                return None;
            }
            layers.push(Layer { end, frames: frames as u32 });
            cycles.push(cycle);
            bytes.push(size_of(frames));
            *free = due;
            first += frames;
        }
        let layers = Layers::new(layers, timeline.layout())?;
        Some(Segments { limits: *self, layers, cycles, bytes })
    }
}

impl Segments {
    /// Each channel's mean rate. A short last segment is sent no faster than its cycle needs.
    pub(super) fn rates(&self) -> impl Iterator<Item = BitRate> {
        let sizes = self.bytes.iter().zip(&self.cycles);
        sizes.map(|(bytes, cycle)| BitRate::from_bps(bytes * 8.0 / cycle))
    }

    /// The most bytes that a viewer holds, if it joins each channel as early as it may.
    pub(super) fn peak_buffer(&self, timeline: &Timeline, wait: Duration) -> u64 {
        let SegmentLimits { concurrency, lookahead, .. } = self.limits;
        let mut free_at = vec![-wait.as_secs_f64(); concurrency.into()];
        let mut due = 0.0;
        // For each segment: when the viewer joins, the cycle, and the number of frames.
        let mut spans = Vec::new();
        for (layer, &cycle) in self.layers.as_slice().iter().zip(&self.cycles) {
            let Some(free) = free_at.iter_mut().min_by(|a, b| a.total_cmp(b)) else { break };
            let joins = lookahead.map_or(*free, |ahead| free.max(due - ahead.as_secs_f64() - 1.0));
            let frames = f64::from(layer.frames);
            spans.push((joins, cycle, frames));
            *free = joins + cycle * (1.0 - 1.0 / frames);
            due = layer.end.as_secs_f64();
        }
        // Only every `step`th frame is sampled, which can miss the peak by up to `step` frames.
        let step = timeline.play_order().len().div_ceil(2000);
        let mut peak = 0.0f64;
        for (played, &frame) in timeline.play_order().iter().enumerate().step_by(step) {
            let now = timeline.play_time(frame).as_secs_f64();
            let received = spans.iter().map(|(joins, cycle, frames)| {
                (frames * ((now - joins) / cycle).clamp(0.0, 1.0)).ceil()
            });
            peak = peak.max(received.sum::<f64>() - played as f64);
        }
        ((peak + step as f64) * timeline.layout().frame_bytes() as f64) as u64
    }
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::title::Layout;
    use fuzzycast_common::units::PlayTime;

    use super::*;

    /// Segment lengths in seconds, for a constant-rate title in frames of a millisecond.
    fn lengths(seconds: u32, wait: f64, r: f64, s: u8) -> Vec<f64> {
        let layout = Layout::new(2748 * 1000 * u64::from(seconds), 2).unwrap();
        let title = Timeline::constant_rate(layout, PlayTime::from_millis(seconds * 1000)).unwrap();
        let rate = title.mean_rate() * r;
        let limits =
            SegmentLimits { rate, guard: 0.0, lookahead: None, concurrency: s, max_segments: 64 };
        let cut = limits.cut(&title, &mut vec![-wait; s.into()], |n| n as f64 * 2748.0).unwrap();
        cut.layers.as_slice().iter().map(|layer| f64::from(layer.frames) / 1000.0).collect()
    }

    #[test]
    fn with_no_guard_the_sizes_are_the_papers() {
        let sizes = lengths(320, 10.001, 1.0, 2).into_iter().map(|length| (length / 10.0).round());
        assert_eq!(Vec::from_iter(sizes)[..6], [1.0, 2.0, 3.0, 5.0, 8.0, 13.0]);
        assert_eq!(lengths(500, 5.0, 0.25, 8).len(), 24);
    }
}
