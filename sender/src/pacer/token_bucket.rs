use fuzzycast_common::units::{BitRate, Moment};

/// A token bucket that may go into debt by one burst, so that bursts need not be sized ahead.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TokenBucket {
    rate: BitRate,
    /// Bytes that it could send at `at`; negative in debt.
    credit: f64,
    at: Moment,
    /// The most credit. It is small, so that a pause is not followed by a rush.
    pub(super) depth: u64,
}

impl TokenBucket {
    fn fill(&mut self, now: Moment) {
        let bytes_per_nano = self.rate.bps() / 8e9;
        let elapsed = now.as_nanos().saturating_sub(self.at.as_nanos()) as f64;
        self.credit = (self.credit + elapsed * bytes_per_nano).min(self.depth as f64);
        self.at = self.at.max(now);
    }

    /// The bytes that must pass before it may send again.
    pub(super) fn debt(&mut self, now: Moment) -> u64 {
        self.fill(now);
        (-self.credit) as u64
    }

    pub(super) fn set_rate(&mut self, now: Moment, rate: BitRate) {
        self.fill(now);
        self.rate = rate;
    }

    pub(super) fn spend(&mut self, now: Moment, bytes: u64) {
        self.fill(now);
        self.credit -= bytes as f64;
    }

    /// Bytes that it has paid for may have left only now, so it has earned nothing to follow them with.
    pub(super) fn settle(&mut self, now: Moment, bytes: u64) {
        if now > self.at {
            self.fill(now);
            self.credit = self.credit.min(self.depth as f64 - bytes as f64);
        }
    }

    /// When it may next send.
    pub(super) fn ready_at(&self) -> Moment {
        let nanos = if self.credit >= 0.0 { 0.0 } else { -self.credit * 8e9 / self.rate.bps() };
        Moment::from_nanos(self.at.as_nanos().saturating_add(nanos as u64))
    }
}
