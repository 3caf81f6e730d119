//! The periodic broadcast (Fuzzycast 2.1): each frame once in every `wait + play time`.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::PlayTime;

use super::{Policy, TitlePlan};
use crate::schedule::{Booker, GUARD, Slot, Window};

/// How far apart a frame's transmissions may be, in slots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Periods {
    wait: Duration,
    /// How far a frame may be delayed. It comes out of every period, since deadlines are hard.
    allowance: u64,
}

impl Periods {
    /// The paper's δb: a frame may be advanced by a twentieth of its period.
    const ADVANCE: u64 = 20;
    /// The paper's δf: it may be delayed by a fiftieth of the wait. The paper's tenth would cost
    /// another 1.3% of bandwidth.
    const DELAY: u32 = 50;

    pub(super) fn new(wait: Duration) -> Self {
        Self { wait, allowance: Slot::count(wait / Self::DELAY) }
    }

    pub(super) fn ideal(self, play_time: PlayTime) -> u64 {
        let longest = Slot::count((self.wait + play_time.as_duration()).saturating_sub(GUARD));
        longest.saturating_sub(self.allowance).max(1)
    }

    /// Where a frame's next transmission may go.
    ///
    /// The paper's algorithm steps from where the frame should have been, so an advance followed
    /// by a delay leaves a gap that stalls viewers. This steps from where it really was.
    fn window(self, sent: Slot, play_time: PlayTime) -> Window {
        let period = self.ideal(play_time);
        let ideal = sent + period;
        Window { earliest: ideal - period / Self::ADVANCE, ideal, latest: ideal + self.allowance }
    }
}

pub(super) struct Fuzzycast {
    timeline: Arc<Timeline>,
    periods: Periods,
}

impl Fuzzycast {
    /// How far a first booking looks for room. They are well spread already, and there are many.
    const FIRST_REACH: u64 = 16;

    pub(super) fn new(plan: &TitlePlan) -> Self {
        Self { timeline: Arc::clone(plan.timeline()), periods: Periods::new(plan.wait()) }
    }

    /// Tells the calendar that these frames repeat, or with a `sign` of -1 that they no longer do.
    pub(super) fn stand(&self, frames: &[FrameIndex], sign: f64, calendar: &mut Booker<'_>) {
        calendar.stand(
            frames.iter().map(|frame| self.periods.ideal(self.timeline.play_time(*frame))),
            sign,
        );
    }

    /// Spreads the first bookings of frames, given in play order, over their periods by the golden
    /// ratio, so that the broadcast is as even in its first second as it is later.
    pub(super) fn book_first(&self, now: Slot, frames: &[FrameIndex], calendar: &mut Booker<'_>) {
        const GOLDEN_RATIO: f64 = 0.618_033_988_749_894_9;
        let mut phase = 0.0;
        for &frame in frames.iter().rev() {
            phase = (phase + GOLDEN_RATIO) % 1.0;
            let regular = self.periods.window(now, self.timeline.play_time(frame));
            let ideal = now + ((regular.ideal - now) as f64 * phase) as u64;
            let latest = regular.latest.min(ideal + Self::FIRST_REACH);
            calendar.book(frame, Window { earliest: ideal - Self::FIRST_REACH, ideal, latest });
        }
    }
}

impl Policy for Fuzzycast {
    fn start(&mut self, now: Slot, calendar: &mut Booker<'_>) {
        self.stand(self.timeline.play_order(), 1.0, calendar);
        self.book_first(now, self.timeline.play_order(), calendar);
    }

    fn stop(&mut self, calendar: &mut Booker<'_>) {
        self.stand(self.timeline.play_order(), -1.0, calendar);
    }

    fn handle_sent(&mut self, now: Slot, frame: FrameIndex, calendar: &mut Booker<'_>) {
        calendar.book(frame, self.periods.window(now, self.timeline.play_time(frame)));
    }
}
