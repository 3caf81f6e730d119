//! The token bucket that limits each pacing queue, and their total.

use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use crate::calendar::Slot;

/// A queued frame's deadline, and its wire bytes that have yet to be sent.
pub(super) type Unsent = (Moment, u64);

/// A token bucket that may go into debt by one burst, so that bursts need not be sized ahead.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TokenBucket {
    rate: BitRate,
    /// The bytes that could be sent at `at`; negative in debt.
    credit: f64,
    at: Moment,
    /// The most credit, in bytes. It is small, so that an idle spell is not followed by a long burst.
    pub(super) depth: u64,
}

impl TokenBucket {
    fn fill(&mut self, now: Moment) {
        let bytes_per_nano = self.rate.bps() / 8e9;
        let elapsed = now.as_nanos().saturating_sub(self.at.as_nanos()) as f64;
        self.credit = (self.credit + elapsed * bytes_per_nano).min(self.depth as f64);
        self.at = self.at.max(now);
    }

    /// The lowest constant rate that pays off the debt and then sends each frame, in order, `ahead` of its deadline.
    pub(super) fn rate_for(&mut self, now: Moment, ahead: Duration, frames: &[Unsent]) -> BitRate {
        /// Frames that are already overdue are spread over this long, so as not to overflow viewers' ports.
        const OVERDUE_SPAN: Duration = Duration::from_millis(200);
        self.fill(now);
        let mut total = (-self.credit) as u64;
        let mut rate = BitRate::ZERO;
        for &(due, bytes) in frames {
            total += bytes;
            let time = if due > now { (due - ahead - now).max(Slot::LENGTH) } else { OVERDUE_SPAN };
            rate = rate.max(BitRate::of(total, time));
        }
        rate
    }

    pub(super) fn set_rate(&mut self, now: Moment, rate: BitRate) {
        self.fill(now);
        self.rate = rate;
    }

    pub(super) fn spend(&mut self, now: Moment, bytes: u64) {
        self.fill(now);
        self.credit -= bytes as f64;
    }

    /// `bytes` that were spent earlier reached the network only at `now`. Caps the credit at what a full bucket would
    /// have left after them, so that the credit which accrued during the delay cannot put a second burst right behind.
    pub(super) fn handle_late_send(&mut self, now: Moment, bytes: u64) {
        if now > self.at {
            self.fill(now);
            self.credit = self.credit.min(self.depth as f64 - bytes as f64);
        }
    }

    /// When the debt is paid off, and the next burst may be sent.
    pub(super) fn ready_at(&self) -> Moment {
        let nanos = if self.credit >= 0.0 { 0.0 } else { -self.credit * 8e9 / self.rate.bps() };
        Moment::from_nanos(self.at.as_nanos().saturating_add(nanos as u64))
    }
}
