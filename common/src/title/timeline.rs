//! A title's timeline: the play time of each frame.

use std::time::Duration;

use super::{FrameIndex, Layout};
use crate::units::{BitRate, PlayTime};

/// When each frame of a title plays. This is all that a scheme knows of a title.
///
/// Play times mostly rise with the frame index, but need not: a container's index at the file's end is due at zero.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timeline {
    layout: Layout,
    duration: PlayTime,
    play_times: Vec<PlayTime>,
    play_order: Vec<FrameIndex>,
}

impl Timeline {
    /// The longest title. The sender's calendar extends this far ahead.
    pub const MAX_DURATION: Duration = Duration::from_secs(48 * 3600);

    /// `None` unless `duration` is above zero and within the limit, and each frame has one play time within it.
    pub fn new(layout: Layout, duration: PlayTime, play_times: Vec<PlayTime>) -> Option<Self> {
        let valid = play_times.len() == layout.frames().len()
            && duration > PlayTime::ZERO
            && duration.as_duration() <= Self::MAX_DURATION
            && play_times.iter().all(|time| *time <= duration);
        valid.then(|| {
            let mut play_order: Vec<_> = layout.frames().collect();
            play_order.sort_by_key(|frame| play_times[frame.as_usize()]);
            Self { layout, duration, play_times, play_order }
        })
    }

    /// The timeline of a title that plays at one rate throughout.
    pub fn constant_rate(layout: Layout, duration: PlayTime) -> Option<Self> {
        let play_time = |frame| {
            let scaled = u128::from(layout.span(frame).start) * u128::from(duration.as_millis());
            PlayTime::from_millis((scaled / u128::from(layout.size())) as u32)
        };
        Self::new(layout, duration, layout.frames().map(play_time).collect())
    }

    /// How the title is cut into frames.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// How long the title plays.
    pub fn duration(&self) -> PlayTime {
        self.duration
    }

    /// The title's size divided by its duration: the rate of one unicast stream.
    pub fn mean_rate(&self) -> BitRate {
        BitRate::of(self.layout.size(), self.duration.as_duration())
    }

    /// When a player first needs a frame of this title.
    #[inline]
    pub fn play_time(&self, frame: FrameIndex) -> PlayTime {
        self.play_times[frame.as_usize()]
    }

    /// Every frame, in the order of their play times.
    #[inline]
    pub fn play_order(&self) -> &[FrameIndex] {
        &self.play_order
    }

    /// How many frames play before `time`, which is also the index in [`Self::play_order`] of the next frame.
    pub fn rank(&self, time: PlayTime) -> usize {
        self.play_order.partition_point(|frame| self.play_time(*frame) < time)
    }

    /// The frames that play at `time` or later, in the order of their play times.
    #[doc(hidden)]
    pub fn frames_from(&self, time: PlayTime) -> &[FrameIndex] {
        &self.play_order[self.rank(time)..]
    }

    /// The lower bound on the mean rate of any broadcast that viewers can join at any time with this wait: each frame
    /// is sent once in every `wait + play time` (the Fuzzycast paper, equation 10).
    pub fn bound(&self, wait: Duration) -> BitRate {
        let rate = |frame| {
            let period = wait + self.play_time(frame).as_duration();
            BitRate::of(self.layout.frame_len(frame) as u64, period)
        };
        self.layout.frames().map(rate).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_of_a_constant_rate_is_the_logarithm() {
        let layout = Layout::new(3_600_000_000, 35).unwrap();
        let timeline = Timeline::constant_rate(layout, PlayTime::from_millis(7_200_000)).unwrap();
        let streams = timeline.bound(Duration::from_secs(30)) / timeline.mean_rate();
        assert!((streams - 241f64.ln()).abs() < 0.005, "{streams}");
    }

    #[test]
    fn an_index_at_the_end_plays_first() {
        let times = [0, 40, 80, 0].map(PlayTime::from_millis).to_vec();
        let layout = Layout::new(10_000, 2).unwrap();
        let timeline = Timeline::new(layout, PlayTime::from_millis(120), times).unwrap();
        assert_eq!(timeline.play_order(), [0, 3, 1, 2].map(FrameIndex));
        assert_eq!(timeline.rank(PlayTime::from_millis(40)), 2);
    }
}
