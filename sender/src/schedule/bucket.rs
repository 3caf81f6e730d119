use fuzzycast_common::units::{BitRate, Moment};

/// A token bucket that may go into debt by one burst, so that bursts need not be sized ahead.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bucket {
    rate: BitRate,
    /// Bytes that it could send at `at`; negative in debt.
    credit: f64,
    at: Moment,
}

impl Bucket {
    /// Credit builds for this long, to make up for a sleep that overran,
    const OVERSLEEP_NANOS: f64 = 2e6;
    /// but only to this: with the debt, 47 kB may leave back to back, within a port's 64 kB queue.
    const DEPTH: f64 = 24_000.0;
    /// Past a gigabit that would not cover even the usual overrun, and ports have deeper queues.
    const USUAL_OVERSLEEP_NANOS: f64 = 2e5;

    fn fill(&mut self, now: Moment) {
        let bytes_per_nano = self.rate.bps() / 8e9;
        let depth = (bytes_per_nano * Self::OVERSLEEP_NANOS)
            .min(Self::DEPTH)
            .max(bytes_per_nano * Self::USUAL_OVERSLEEP_NANOS);
        let elapsed = now.as_nanos().saturating_sub(self.at.as_nanos()) as f64;
        self.credit = depth.min(self.credit + elapsed * bytes_per_nano);
        self.at = now;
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

    /// When it may next send.
    pub(super) fn ready_at(&self) -> Moment {
        let nanos = if self.credit >= 0.0 { 0.0 } else { -self.credit * 8e9 / self.rate.bps() };
        Moment::from_nanos(self.at.as_nanos().saturating_add(nanos as u64))
    }
}
