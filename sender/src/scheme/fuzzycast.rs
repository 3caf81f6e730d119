//! The `fuzzycast` scheme (the Fuzzycast paper, 2.1): each frame is sent once in every `wait + play time`, for ever.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::BitRate;

use super::lookahead::{FrameArrival, peak_buffer};
use super::plan::{SchemeDefinition, TitlePlan};
use crate::calendar::{LastSent, LoadChange, Slot, Window};
use crate::fec::FecPlan;
use crate::pacer::Burst;
use crate::policy::{Booker, GUARD, Policy};

pub(super) const DEFINITION: SchemeDefinition = SchemeDefinition {
    needs_leases: |_| false,
    keeps_client_rate: false,
    shares_openings: false,
    allows_spare: |_| true,
    plan: |timeline, options| TitlePlan::layered(timeline, options, FrameArrival::Periodic),
    plan_story: None,
    policy: |plan| Box::new(Fuzzycast::new(plan)),
    expected_rate: |plan, _| Periods::new(plan).total_rate(|_, period| 1.0 / period),
    buffer_bytes: |it| peak_buffer(it.timeline(), it.wait, it.lookahead, FrameArrival::Periodic),
};

/// Works out how far apart each frame's transmissions may be. That is done for every frame sent, so it uses integers.
pub(super) struct Periods {
    fec: Arc<FecPlan>,
    wait_ms: u64,
    lookahead_ms: u64,
    guard_ms: u64,
    /// How many slots a frame may be delayed. This is taken out of every period, since deadlines are hard.
    max_delay: u64,
}

impl Periods {
    /// The paper's δb: a frame may be advanced by a twentieth of its period.
    const ADVANCE: u64 = 20;
    /// The paper's δf: a frame may be delayed by a fiftieth of the wait. The paper's tenth would cost 1.3% more.
    const DELAY: u32 = 50;
    /// A longer wait, as a later portion of a story has, allows no more delay than this one does.
    const MAX_WAIT_FOR_DELAY: Duration = Duration::from_secs(60);
    /// Extra guard with parity, where a viewer must first see that a frame's last packet is lost, and then decode.
    const RECOVERY: Duration = Duration::from_millis(300);

    pub(super) fn new(plan: &TitlePlan) -> Self {
        let recovery = if plan.fec.stripes().len() > 0 { Self::RECOVERY } else { Duration::ZERO };
        let lookahead = plan.lookahead.unwrap_or(Duration::MAX);
        let delay = plan.wait().min(lookahead).min(Self::MAX_WAIT_FOR_DELAY) / Self::DELAY;
        let millis = |time: Duration| time.as_millis().try_into().unwrap_or(u64::MAX);
        Self {
            fec: Arc::clone(&plan.fec),
            wait_ms: millis(plan.wait()),
            lookahead_ms: millis(lookahead),
            guard_ms: millis(GUARD + recovery),
            max_delay: Slot::count(delay),
        }
    }

    /// A frame's period in slots. A viewer keeps the frame from when it joins, or from a lookahead before the frame
    /// plays, and must have it by the time that the frame's stripe starts to play.
    fn period(&self, frame: FrameIndex) -> u64 {
        let plays = u64::from(self.fec.timeline.play_time(frame).as_millis());
        let early = plays.saturating_sub(self.fec.send_by(frame).as_millis().into());
        let kept_ms = (self.wait_ms + plays).min(self.lookahead_ms);
        let period_ms = kept_ms.saturating_sub(early + self.guard_ms);
        (period_ms / Slot::LENGTH.as_millis() as u64).saturating_sub(self.max_delay).max(1)
    }

    /// The window for the next transmission of a frame that was sent in the slot `sent`.
    ///
    /// The paper's algorithm counts from where the frame should have been, so an advance followed by a delay leaves a
    /// gap that stalls viewers. This counts from where the frame really was.
    fn window(&self, sent: Slot, frame: FrameIndex) -> Window {
        let period = self.period(frame);
        let ideal = sent + period;
        Window { earliest: ideal - period / Self::ADVANCE, ideal, latest: ideal + self.max_delay }
    }

    /// The title's rate, if `frequency` gives each frame's transmissions per second from its period in seconds.
    pub(super) fn total_rate(&self, frequency: impl Fn(FrameIndex, f64) -> f64) -> BitRate {
        let rate = |frame| {
            let period = self.period(frame) as f64 * Slot::LENGTH.as_secs_f64();
            BitRate::from_bps(self.fec.payload_len(frame) as f64 * 8.0 * frequency(frame, period))
        };
        self.fec.timeline.layout().frames().map(rate).sum()
    }
}

pub(super) struct Fuzzycast {
    periods: Periods,
    /// First bookings yet to be made, the soonest last: the ideal slot, the frame, and how many slots later it may go.
    unbooked: Vec<(Slot, FrameIndex, u8)>,
}

impl Fuzzycast {
    /// A first booking looks for room up to this many slots later, and at least this many earlier.
    const FIRST_SEARCH: u64 = 16;
    /// Only this many first bookings are made in each slot, so that a new title does not delay the others.
    const FIRSTS_PER_SLOT: usize = 256;
    /// Those within this many slots are made regardless, to leave time for the search and for the disk.
    const FIRST_LEAD: u64 = 60;

    pub(super) fn new(plan: &TitlePlan) -> Self {
        Self { periods: Periods::new(plan), unbooked: Vec::new() }
    }

    /// Declares that these frames start or stop repeating.
    pub(super) fn declare(&self, change: LoadChange, frames: &[FrameIndex], to: &mut Booker<'_>) {
        to.change_periodic_load(change, frames.iter().map(|&it| (it, self.periods.period(it))));
    }

    /// Plans the first bookings of frames, given in play order.
    ///
    /// A frame that was sent before a restart is booked a period after that, or sent at once if that time has passed.
    /// The others are spread over their periods by the golden ratio, so that the rate is even from the first second.
    pub(super) fn book_first(
        &mut self,
        now: Slot,
        frames: &[FrameIndex],
        history: Option<&[LastSent]>,
        booker: &mut Booker<'_>,
    ) {
        const GOLDEN_RATIO: f64 = 0.618_033_988_749_894_9;
        let mut phase = 0.0;
        let mut overdue = Vec::new();
        self.unbooked.reserve_exact(frames.len());
        for &frame in frames.iter().rev() {
            phase += if phase + GOLDEN_RATIO < 1.0 { GOLDEN_RATIO } else { GOLDEN_RATIO - 1.0 };
            let last = history.map_or_else(LastSent::default, |history| history[frame.as_usize()]);
            let regular = self.periods.window(now, frame);
            let elapsed = last.slots();
            if elapsed > regular.latest - now {
                overdue.push((Reverse(elapsed - (regular.latest - now)), frame));
                continue;
            }
            let share = if last.ever { 1.0 } else { phase };
            let ideal = now + ((regular.ideal - elapsed - now) as f64 * share) as u64;
            let slack = (regular.latest - elapsed - ideal).min(Self::FIRST_SEARCH);
            self.unbooked.push((ideal, frame, slack as u8));
        }
        self.unbooked.sort_unstable_by_key(|(ideal, ..)| Reverse(*ideal));
        self.handle_slot(now, booker);
        overdue.sort_unstable();
        for (_, frame) in overdue {
            booker.send_overdue(now, frame);
        }
    }
}

impl Policy for Fuzzycast {
    fn start(&mut self, now: Slot, history: Option<&[LastSent]>, booker: &mut Booker<'_>) {
        let frames = booker.fec.timeline.play_order();
        self.declare(LoadChange::Add, frames, booker);
        self.book_first(now, frames, history, booker);
    }

    fn stop(&mut self, booker: &mut Booker<'_>) {
        self.declare(LoadChange::Remove, booker.fec.timeline.play_order(), booker);
    }

    fn handle_slot(&mut self, now: Slot, booker: &mut Booker<'_>) {
        let later = self.unbooked.partition_point(|(ideal, ..)| *ideal > now + Self::FIRST_LEAD);
        let left = later.min(self.unbooked.len().saturating_sub(Self::FIRSTS_PER_SLOT));
        for (ideal, frame, slack) in self.unbooked.drain(left..).rev() {
            let back = Self::FIRST_SEARCH.max(self.periods.period(frame) / Periods::ADVANCE);
            let latest = ideal + slack.into();
            booker.book(frame, Window { earliest: ideal - back, ideal, latest });
        }
        if self.unbooked.is_empty() {
            self.unbooked.shrink_to_fit();
        }
    }

    fn handle_sent(&mut self, now: Slot, burst: &Burst, booker: &mut Booker<'_>) {
        booker.book(burst.frame, self.periods.window(now, burst.frame));
    }
}
