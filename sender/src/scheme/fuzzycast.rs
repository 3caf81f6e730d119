//! The periodic broadcast (Fuzzycast 2.1): each frame once in every `wait + play time`.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;

use super::{Carriage, Policy, TitlePlan};
use crate::schedule::{Booker, GUARD, LastSent, Slot, Window};

/// How far apart a frame's transmissions may be, in slots.
#[derive(Debug)]
pub(super) struct Periods {
    carriage: Arc<Carriage>,
    wait: Duration,
    lookahead: Duration,
    guard: Duration,
    /// How far a frame may be delayed. It comes out of every period, since deadlines are hard.
    allowance: u64,
}

impl Periods {
    /// The paper's δb: a frame may be advanced by a twentieth of its period.
    const ADVANCE: u64 = 20;
    /// The paper's δf: it may be delayed by a fiftieth of the wait. The paper's tenth would cost
    /// another 1.3% of bandwidth.
    const DELAY: u32 = 50;
    /// A later portion of a story has a very long wait, and needs no more freedom for that.
    const LONGEST_DELAYED_WAIT: Duration = Duration::from_secs(60);

    /// With parity, a viewer must first see that a frame's last packet is lost, and then decode.
    const MENDING: Duration = Duration::from_millis(300);

    pub(super) fn new(plan: &TitlePlan) -> Self {
        let mending =
            if plan.carriage().stripes().len() > 0 { Self::MENDING } else { Duration::ZERO };
        let (wait, lookahead) = (plan.wait(), plan.lookahead().unwrap_or(Duration::MAX));
        let allowance =
            Slot::count(wait.min(lookahead).min(Self::LONGEST_DELAYED_WAIT) / Self::DELAY);
        Self {
            carriage: Arc::clone(plan.carriage()),
            wait,
            lookahead,
            guard: GUARD + mending,
            allowance,
        }
    }

    /// A viewer keeps a frame from when it joins, or from a lookahead before the frame plays, and
    /// must have it when its stripe begins.
    pub(super) fn ideal(&self, frame: FrameIndex) -> u64 {
        let (plays, needed) =
            (self.carriage.timeline.play_time(frame), self.carriage.send_by(frame));
        let listens =
            (self.wait + plays.as_duration()).min(self.lookahead).saturating_sub(plays - needed);
        Slot::count(listens.saturating_sub(self.guard)).saturating_sub(self.allowance).max(1)
    }

    /// Where a frame's next transmission may go.
    ///
    /// The paper's algorithm steps from where the frame should have been, so an advance followed
    /// by a delay leaves a gap that stalls viewers. This steps from where it really was.
    fn window(&self, sent: Slot, frame: FrameIndex) -> Window {
        let period = self.ideal(frame);
        let ideal = sent + period;
        Window { earliest: ideal - period / Self::ADVANCE, ideal, latest: ideal + self.allowance }
    }
}

pub(super) struct Fuzzycast {
    carriage: Arc<Carriage>,
    periods: Periods,
}

impl Fuzzycast {
    /// How far a first booking looks for room. They are well spread already, and there are many.
    const FIRST_REACH: u64 = 16;

    pub(super) fn new(plan: &TitlePlan) -> Self {
        Self { carriage: Arc::clone(plan.carriage()), periods: Periods::new(plan) }
    }

    /// Tells the calendar that these frames repeat, or with a `sign` of -1 that they no longer do.
    pub(super) fn stand(&self, frames: &[FrameIndex], sign: f64, calendar: &mut Booker<'_>) {
        calendar.stand(frames.iter().map(|frame| (*frame, self.periods.ideal(*frame))), sign);
    }

    /// Makes the first bookings of frames, given in play order.
    ///
    /// A frame that an earlier run sent is booked a period after that, and goes at once if that has
    /// passed. The others are spread over their periods by the golden ratio, so that the broadcast
    /// is as even in its first second as it is later.
    pub(super) fn book_first(
        &self,
        now: Slot,
        frames: &[FrameIndex],
        history: Option<&[LastSent]>,
        calendar: &mut Booker<'_>,
    ) {
        const GOLDEN_RATIO: f64 = 0.618_033_988_749_894_9;
        let (mut phase, mut overdue) = (0.0, Vec::new());
        for &frame in frames.iter().rev() {
            phase = (phase + GOLDEN_RATIO) % 1.0;
            let last = history.map_or_else(LastSent::default, |history| history[frame.as_usize()]);
            let (regular, gone) = (self.periods.window(now, frame), last.slots());
            if gone > regular.latest - now {
                overdue.push((Reverse(gone - (regular.latest - now)), frame));
                continue;
            }
            let ideal = now
                + ((regular.ideal - gone - now) as f64 * if last.ever { 1.0 } else { phase })
                    as u64;
            let latest = (regular.latest - gone).min(ideal + Self::FIRST_REACH);
            calendar.book(frame, Window { earliest: ideal - Self::FIRST_REACH, ideal, latest });
        }
        overdue.sort_unstable();
        overdue.into_iter().for_each(|(_, frame)| calendar.send_overdue(now, frame));
    }
}

impl Policy for Fuzzycast {
    fn start(&mut self, now: Slot, history: Option<&[LastSent]>, calendar: &mut Booker<'_>) {
        let frames = self.carriage.timeline.play_order();
        self.stand(frames, 1.0, calendar);
        self.book_first(now, frames, history, calendar);
    }

    fn stop(&mut self, calendar: &mut Booker<'_>) {
        self.stand(self.carriage.timeline.play_order(), -1.0, calendar);
    }

    fn handle_sent(&mut self, now: Slot, frame: FrameIndex, calendar: &mut Booker<'_>) {
        calendar.book(frame, self.periods.window(now, frame));
    }
}
