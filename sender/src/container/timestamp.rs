//! Time as containers state it.

use std::ops::{Add, Sub};
use std::time::Duration;

const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// Signed nanoseconds on a file's own clock, or between two times. Arithmetic saturates: a file can hold any number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Timestamp(i64);

impl Timestamp {
    pub(super) const ZERO: Self = Self(0);
    pub(super) const MIN: Self = Self(i64::MIN);
    pub(super) const NEVER: Self = Self(i64::MAX);

    pub(super) const fn from_secs(seconds: i64) -> Self {
        Self(seconds * NANOS_PER_SECOND)
    }

    pub(super) fn from_secs_f64(seconds: f64) -> Self {
        Self((seconds * 1e9).round() as i64)
    }

    pub(super) fn from_nanos(nanos: impl Into<i128>) -> Self {
        Self(nanos.into().clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    /// The time of `ticks` on a clock that ticks `per_second` times a second. A rate of zero counts as one.
    pub(super) fn from_ticks(ticks: impl Into<i128>, per_second: u32) -> Self {
        let scaled = ticks.into().saturating_mul(NANOS_PER_SECOND.into());
        Self::from_nanos(scaled / i128::from(per_second.max(1)))
    }

    /// The nearest tick of a clock.
    pub(super) fn to_ticks(self, per_second: u32) -> i128 {
        let nanos_per_second = i128::from(NANOS_PER_SECOND);
        (i128::from(self.0) * i128::from(per_second) + nanos_per_second / 2)
            .div_euclid(nanos_per_second)
    }

    /// A negative time gives zero.
    pub(super) fn as_duration(self) -> Duration {
        Duration::from_nanos(self.0.max(0) as u64)
    }
}

impl From<Duration> for Timestamp {
    fn from(duration: Duration) -> Self {
        Self::from_nanos(duration.as_nanos() as i128)
    }
}

impl Add for Timestamp {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Timestamp {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}
