//! The periodic broadcast (Fuzzycast 2.1): each frame once in every `wait + play time`.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::FrameIndex;

use super::TitlePlan;
use crate::calendar::{LastSent, Slot, Window};
use crate::fec::FecPlan;
use crate::policy::Policy;
use crate::policy::{Booker, GUARD};

/// How far apart a frame's transmissions may be, in slots.
#[derive(Debug)]
pub(super) struct Periods {
    fec: Arc<FecPlan>,
    /// In milliseconds, as play times are. This is worked out for every frame that is sent.
    wait: u64,
    lookahead: u64,
    guard: u64,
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
        let mending = if plan.fec().stripes().len() > 0 { Self::MENDING } else { Duration::ZERO };
        let (wait, lookahead) = (plan.wait(), plan.lookahead().unwrap_or(Duration::MAX));
        let millis = |time: Duration| time.as_millis().try_into().unwrap_or(u64::MAX);
        let allowance =
            Slot::count(wait.min(lookahead).min(Self::LONGEST_DELAYED_WAIT) / Self::DELAY);
        Self {
            fec: Arc::clone(plan.fec()),
            wait: millis(wait),
            lookahead: millis(lookahead),
            guard: millis(GUARD + mending),
            allowance,
        }
    }

    /// A viewer keeps a frame from when it joins, or from a lookahead before the frame plays, and
    /// must have it when its stripe begins.
    pub(super) fn ideal(&self, frame: FrameIndex) -> u64 {
        let plays = u64::from(self.fec.timeline.play_time(frame).as_millis());
        let early = plays.saturating_sub(self.fec.send_by(frame).as_millis().into());
        let listens = (self.wait + plays).min(self.lookahead).saturating_sub(early + self.guard);
        (listens / Slot::LENGTH.as_millis() as u64).saturating_sub(self.allowance).max(1)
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
    fec: Arc<FecPlan>,
    periods: Periods,
    /// First bookings that have yet to be made, the soonest last: each frame's ideal slot, and how
    /// much later it may go.
    unbooked: Vec<(Slot, FrameIndex, u8)>,
}

impl Fuzzycast {
    /// How far a first booking may look for room, however short its period.
    const FIRST_REACH: u64 = 16;
    /// First bookings are made a few hundred a slot, so that a new title holds up no other,
    const FIRSTS_A_SLOT: usize = 256;
    /// and in any case this many slots ahead, in time for their search and for the disk.
    const FIRST_LEAD: u64 = 60;

    pub(super) fn new(plan: &TitlePlan) -> Self {
        Self { fec: Arc::clone(plan.fec()), periods: Periods::new(plan), unbooked: Vec::new() }
    }

    /// Tells the calendar that these frames repeat, or with a `sign` of -1 that they no longer do.
    pub(super) fn stand(&self, frames: &[FrameIndex], sign: f64, calendar: &mut Booker<'_>) {
        calendar.stand(frames.iter().map(|frame| (*frame, self.periods.ideal(*frame))), sign);
    }

    /// Plans the first bookings of frames, given in play order.
    ///
    /// A frame that an earlier run sent is booked a period after that, and goes at once if that has
    /// passed. The others are spread over their periods by the golden ratio, so that the broadcast
    /// is as even in its first second as it is later.
    pub(super) fn book_first(
        &mut self,
        now: Slot,
        frames: &[FrameIndex],
        history: Option<&[LastSent]>,
        calendar: &mut Booker<'_>,
    ) {
        const GOLDEN_RATIO: f64 = 0.618_033_988_749_894_9;
        let (mut phase, mut overdue) = (0.0, Vec::new());
        self.unbooked.reserve_exact(frames.len());
        for &frame in frames.iter().rev() {
            phase += if phase + GOLDEN_RATIO < 1.0 { GOLDEN_RATIO } else { GOLDEN_RATIO - 1.0 };
            let last = history.map_or_else(LastSent::default, |history| history[frame.as_usize()]);
            let (regular, gone) = (self.periods.window(now, frame), last.slots());
            if gone > regular.latest - now {
                overdue.push((Reverse(gone - (regular.latest - now)), frame));
                continue;
            }
            let ideal = now
                + ((regular.ideal - gone - now) as f64 * if last.ever { 1.0 } else { phase })
                    as u64;
            let slack = (regular.latest - gone - ideal).min(Self::FIRST_REACH);
            self.unbooked.push((ideal, frame, slack as u8));
        }
        self.unbooked.sort_unstable_by_key(|(ideal, ..)| Reverse(*ideal));
        self.handle_slot(now, calendar);
        overdue.sort_unstable();
        overdue.into_iter().for_each(|(_, frame)| calendar.send_overdue(now, frame));
    }
}

impl Policy for Fuzzycast {
    fn start(&mut self, now: Slot, history: Option<&[LastSent]>, calendar: &mut Booker<'_>) {
        let timeline = Arc::clone(&self.fec.timeline);
        let frames = timeline.play_order();
        self.stand(frames, 1.0, calendar);
        self.book_first(now, frames, history, calendar);
    }

    fn stop(&mut self, calendar: &mut Booker<'_>) {
        self.stand(self.fec.timeline.play_order(), -1.0, calendar);
    }

    fn handle_slot(&mut self, now: Slot, calendar: &mut Booker<'_>) {
        let later = self.unbooked.partition_point(|(ideal, ..)| *ideal > now + Self::FIRST_LEAD);
        let left = later.min(self.unbooked.len().saturating_sub(Self::FIRSTS_A_SLOT));
        for (ideal, frame, slack) in self.unbooked.drain(left..).rev() {
            let reach = Self::FIRST_REACH.max(self.periods.ideal(frame) / Periods::ADVANCE);
            let (earliest, latest) = (ideal - reach, ideal + slack.into());
            calendar.book(frame, Window { earliest, ideal, latest });
        }
        if self.unbooked.is_empty() {
            self.unbooked = Vec::new();
        }
    }

    fn handle_sent(&mut self, now: Slot, frame: FrameIndex, _: Channel, calendar: &mut Booker<'_>) {
        calendar.book(frame, self.periods.window(now, frame));
    }
}
