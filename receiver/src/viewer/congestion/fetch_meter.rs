//! Measures how fast a title's fetches come, which is a lower bound on the port's speed.

use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

/// Fetches are judged to be slow only once they have been under way for this long.
const MIN_TIME: Duration = Duration::from_millis(300);

#[derive(Debug, Default)]
pub(super) struct FetchMeter {
    /// Since when fetches have been under way without a break, and what they have brought.
    since: Moment,
    wire_bytes: u64,
    fastest: BitRate,
}

impl FetchMeter {
    /// A fetch begins while no other is under way.
    pub(super) fn handle_first_fetch(&mut self, now: Moment) {
        self.since = now;
        self.wire_bytes = 0;
    }

    /// A fetch has ended. Returns the rate since the first began.
    pub(super) fn handle_fetched(&mut self, now: Moment, wire_bytes: u64) -> BitRate {
        self.wire_bytes += wire_bytes;
        if now <= self.since {
            return BitRate::ZERO;
        }
        let rate = BitRate::of(self.wire_bytes, now - self.since);
        self.fastest = self.fastest.max(rate);
        rate
    }

    /// The answer means something only while a fetch is under way.
    pub(super) fn is_slower_than(&self, now: Moment, rate: BitRate) -> bool {
        self.since + MIN_TIME < now && BitRate::of(self.wire_bytes, now - self.since) < rate
    }

    /// The highest rate since the last call.
    pub(super) fn take_fastest(&mut self) -> BitRate {
        std::mem::take(&mut self.fastest)
    }
}
