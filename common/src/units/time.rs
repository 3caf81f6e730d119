//! Time: the monotonic clock and its moments, play times within a title, and the parsing of durations.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};
use std::time::{Duration, Instant};

use super::UnitError;

/// A point on a monotonic clock, real or virtual. Arithmetic saturates at both ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(u64);

impl Moment {
    /// When the clock started.
    pub const ZERO: Self = Self(0);
    /// Later than everything.
    pub const NEVER: Self = Self(u64::MAX);

    /// The moment that many nanoseconds after the clock started.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock started.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// Seconds since the clock started.
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1_000_000_000).saturating_add(duration.subsec_nanos().into())
}

/// The timer of a periodic task: returns whether `now` has reached `at`, and if so moves `at` to `every` from now.
pub fn is_due(at: &mut Moment, now: Moment, every: Duration) -> bool {
    let is_due = now >= *at;
    if is_due {
        *at = now + every;
    }
    is_due
}

impl Add<Duration> for Moment {
    type Output = Self;
    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

impl AddAssign<Duration> for Moment {
    #[inline]
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;
    #[inline]
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }
}

impl Sub for Moment {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The real monotonic clock. Only code that does I/O holds one: the I/O-free cores are passed the time.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    /// A clock that reads [`Moment::ZERO`] now.
    #[expect(clippy::disallowed_methods, reason = "the one place that reads the time")]
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// The current time.
    pub fn now(&self) -> Moment {
        Moment::ZERO + self.0.elapsed()
    }
}

/// A position in a title at normal speed, or a title's length, in whole milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PlayTime(u32);

impl PlayTime {
    /// The start of the title.
    pub const ZERO: Self = Self(0);

    /// The position `millis` milliseconds from the start of the title.
    pub const fn from_millis(millis: u32) -> Self {
        Self(millis)
    }

    /// Milliseconds into the title.
    pub const fn as_millis(self) -> u32 {
        self.0
    }

    /// Seconds into the title.
    pub fn as_secs_f64(self) -> f64 {
        f64::from(self.0) / 1e3
    }

    /// The time from the start of the title.
    pub const fn as_duration(self) -> Duration {
        Duration::from_millis(self.0 as u64)
    }
}

/// Rounds down, since a deadline that is slightly early is safe. Saturates at `u32::MAX` milliseconds.
impl From<Duration> for PlayTime {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u32::MAX))
    }
}

/// Saturates at zero.
impl Sub for PlayTime {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Self(self.0.saturating_sub(earlier.0)).as_duration()
    }
}

/// Rounds to seconds, and writes them as a player would: `4:05` or `1:04:05`.
impl fmt::Display for PlayTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.saturating_add(500) / 1000;
        f.pad(&match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
            (0, minutes, seconds) => format!("{minutes}:{seconds:02}"),
            (hours, minutes, seconds) => format!("{hours}:{minutes:02}:{seconds:02}"),
        })
    }
}

/// Reads `500ms`, `10s`, `1.5h` or `1h 30m`, up to a year.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    humantime::parse_duration(text.trim())
        .ok()
        .filter(|duration| *duration <= YEAR)
        .ok_or_else(|| UnitError::new(text, "a duration such as 500ms, 10s or 2h"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit() {
        assert_eq!(parse_duration("500ms"), Ok(Duration::from_millis(500)));
        assert_eq!(parse_duration("1.5h"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        for bad in ["10", "", "-1s", "2000y"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn moments_saturate() {
        assert_eq!(Moment::ZERO - Duration::from_secs(1), Moment::ZERO);
        assert_eq!(Moment::NEVER + Duration::MAX, Moment::NEVER);
        assert_eq!(Moment::ZERO - Moment::NEVER, Duration::ZERO);
    }

    #[test]
    fn play_times_read_like_a_player() {
        assert_eq!(PlayTime::from_millis(245_000).to_string(), "4:05");
        assert_eq!(PlayTime::from_millis(3_844_600).to_string(), "1:04:05");
    }
}
