//! Playback speed.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::UnitError;

/// How fast a title is played, from 0.25x to 4x, held in hundredths. In JSON it is a number such as `1.5`, which is
/// clamped to that range when read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "f64", into = "f64")]
pub struct Speed(u16);

impl Speed {
    /// The speed at which a title was recorded.
    pub const NORMAL: Self = Self(100);
    const SLOWEST: Self = Self(25);
    /// The highest speed. It bounds what one lease can cost a sender: four streams.
    pub const FASTEST: Self = Self(400);

    /// Whether the speed is [`Self::NORMAL`].
    pub fn is_normal(&self) -> bool {
        *self == Self::NORMAL
    }

    /// How long it takes to play this much of a title.
    #[inline]
    pub fn time_for(self, played: Duration) -> Duration {
        if self.is_normal() { played } else { played.saturating_mul(100) / self.0.into() }
    }

    /// How much of a title plays in this time.
    #[inline]
    pub fn played_in(self, time: Duration) -> Duration {
        if self.is_normal() { time } else { time.saturating_mul(self.0.into()) / 100 }
    }
}

impl Default for Speed {
    fn default() -> Self {
        Self::NORMAL
    }
}

impl From<f64> for Speed {
    fn from(factor: f64) -> Self {
        Self((factor * 100.0).round() as u16).clamp(Self::SLOWEST, Self::FASTEST)
    }
}

impl From<Speed> for f64 {
    fn from(speed: Speed) -> Self {
        Self::from(speed.0) / 100.0
    }
}

/// Reads `1.5x` or `1.5`.
impl FromStr for Speed {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let number = text.trim().trim_end_matches(['x', 'X', '×']).trim_end();
        let limits = f64::from(Self::SLOWEST)..=f64::from(Self::FASTEST);
        match number.parse::<f64>() {
            Ok(factor) if limits.contains(&factor) => Ok(factor.into()),
            _ => Err(UnitError::new(text, "a speed from 0.25x to 4x, such as 1.5x")),
        }
    }
}

impl fmt::Display for Speed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}x", f64::from(*self)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_speed_out_of_range_is_refused_as_text_and_clamped_as_json() {
        for text in ["1.5", "1.5x", " 1.50 X", "1.5×"] {
            assert_eq!(text.parse::<Speed>().unwrap().to_string(), "1.5x");
        }
        for text in ["", "x", "0", "-1", "4.5x", "NaN", "inf", "1,5"] {
            assert!(text.parse::<Speed>().is_err(), "{text}");
        }
        let read = |json| f64::from(serde_json::from_str::<Speed>(json).unwrap());
        assert_eq!(["2", "0", "-3", "1e300"].map(read), [2.0, 0.25, 0.25, 4.0]);
    }

    #[test]
    fn a_faster_speed_takes_less_time() {
        let (speed, seconds) = (Speed::from(1.5), Duration::from_secs);
        assert_eq!(speed.time_for(seconds(3)), seconds(2));
        assert_eq!(speed.played_in(seconds(2)), seconds(3));
    }
}
