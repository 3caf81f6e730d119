//! Bit rates, byte sizes and percentages, and how they are parsed and displayed.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Div, Mul, Sub};
use std::str::FromStr;
use std::time::Duration;

/// The error from parsing a rate, size, share, speed or duration. Its message shows the expected form.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

impl UnitError {
    pub(super) fn new(text: &str, expected: &'static str) -> Self {
        Self { text: text.to_owned(), expected }
    }
}

/// Splits `1.5 G` into its number and its unit.
fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim_start()))
}

/// Writes `value` to three significant digits, with the largest unit that fits.
fn scaled(f: &mut fmt::Formatter<'_>, mut value: f64, step: f64, units: &[&str]) -> fmt::Result {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let decimals = match value {
        ..9.995 if unit > 0 => 2,
        ..99.95 if unit > 0 => 1,
        _ => 0,
    };
    f.pad(&format!("{value:.decimals$} {}", units[unit]))
}

/// A rate in bits a second. It is parsed from text such as `800k` or `4Mb/s`, and displayed as `4.00 Mb/s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct BitRate(f64);

impl BitRate {
    /// A rate of zero.
    pub const ZERO: Self = Self(0.0);
    /// An infinite rate, for a cap that is not set.
    pub const UNLIMITED: Self = Self(f64::INFINITY);

    /// A rate of `bps` bits a second.
    pub const fn from_bps(bps: f64) -> Self {
        Self(bps)
    }

    /// The rate that transfers `bytes` in `time`. A `time` of zero counts as one nanosecond.
    #[inline]
    pub fn of(bytes: u64, time: Duration) -> Self {
        Self(bytes as f64 * 8.0 / time.as_secs_f64().max(1e-9))
    }

    /// The rate in bits a second.
    pub const fn bps(self) -> f64 {
        self.0
    }

    /// How long `bytes` take to transfer at this rate.
    #[inline]
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_nanos((bytes as f64 * 8e9 / self.0) as u64)
    }

    /// How many whole bytes this rate transfers in `time`.
    #[inline]
    pub fn bytes_in(self, time: Duration) -> u64 {
        (self.0 * time.as_secs_f64() / 8.0) as u64
    }

    /// The faster of the two.
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    /// The slower of the two.
    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }
}

impl Add for BitRate {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

/// Saturates at zero.
impl Sub for BitRate {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self((self.0 - other.0).max(0.0))
    }
}

impl Mul<f64> for BitRate {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }
}

impl Div for BitRate {
    type Output = f64;
    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}

impl Sum for BitRate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

/// Reads `800k`, `4M`, `1.5G`, and the same with `b/s`, `bps`, `bit` or `bit/s`. A capital `B`
/// would mean bytes, so it is refused.
impl FromStr for BitRate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let parse = || {
            let (number, unit) = split_number(text)?;
            let suffixes = ["bit/s", "bit", "b/s", "bps", "b", ""];
            let scale = match suffixes.iter().find_map(|suffix| unit.strip_suffix(suffix))? {
                "" => 1.0,
                "k" | "K" => 1e3,
                "m" | "M" => 1e6,
                "g" | "G" => 1e9,
                _ => return None,
            };
            Some(number * scale).filter(|bps| (1.0..=1e13).contains(bps)).map(Self)
        };
        parse().ok_or_else(|| UnitError::new(text, "a rate in bits a second, such as 800k or 4M"))
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, 1000.0, &["b/s", "kb/s", "Mb/s", "Gb/s"])
    }
}

/// A size in bytes. It is parsed from text such as `32MiB` or `1.5GB`, and displayed in binary units: `32.0 MiB`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

/// Reads `32MiB`, `1.5GB` or plain bytes, in any letter case. `32M` is `32MiB`.
impl FromStr for ByteSize {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let parse = || {
            let (number, unit) = split_number(text)?;
            let scale = match unit.to_ascii_lowercase().as_bytes() {
                [] | [b'b'] => 1.0,
                [prefix, rest @ ..] => {
                    let power = b"kmgt".iter().position(|known| known == prefix)? as i32 + 1;
                    match rest {
                        b"" | b"ib" => 1024f64.powi(power),
                        b"b" => 1000f64.powi(power),
                        _ => return None,
                    }
                }
            };
            Some(number * scale).filter(|bytes| *bytes < 1e18).map(|bytes| Self(bytes as u64))
        };
        parse().ok_or_else(|| UnitError::new(text, "a size such as 32MiB or 2GB"))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0 as f64, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB"])
    }
}

/// A part of a whole, from 0% to 100%.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(f64);

impl Share {
    /// A share of `percent`%, capped at 100%.
    pub const fn percent(percent: u8) -> Self {
        Self((percent as f64 / 100.0).min(1.0))
    }

    /// The share as a number from 0 to 1.
    pub const fn fraction(self) -> f64 {
        self.0
    }
}

/// Reads `2%`. A bare `2` or `0.02` would be ambiguous, so only `0` may omit the percent sign.
impl FromStr for Share {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        match split_number(text) {
            Some((percent @ ..=100.0, "%") | (percent @ 0.0, "")) => Ok(Self(percent / 100.0)),
            _ => Err(UnitError::new(text, "a share from 0% to 100%, such as 2%")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_bits_however_they_are_spelt() {
        for text in ["4M", "4m", "4000k", "4 Mb/s", "4Mbps", "4mbit", "0.004G", "4000000"] {
            assert_eq!(text.parse(), Ok(BitRate::from_bps(4e6)), "{text}");
        }
        for bad in ["4MB", "4MB/s", "0", "-4M", "M", "1e999", "NaN", ""] {
            assert!(bad.parse::<BitRate>().is_err(), "{bad}");
        }
    }

    #[test]
    fn sizes_tell_binary_from_decimal() {
        assert_eq!("32MiB".parse(), Ok(ByteSize(32 << 20)));
        assert_eq!("32m".parse(), Ok(ByteSize(32 << 20)));
        assert_eq!("1.5 GB".parse(), Ok(ByteSize(1_500_000_000)));
        assert!("32 cubits".parse::<ByteSize>().is_err());
    }

    #[test]
    fn shares_need_their_sign() {
        assert_eq!("2%".parse().map(Share::fraction), Ok(0.02));
        assert_eq!("0".parse().map(Share::fraction), Ok(0.0));
        assert!("2".parse::<Share>().is_err());
        assert!("101%".parse::<Share>().is_err());
    }

    #[test]
    fn amounts_print_three_digits() {
        assert_eq!(BitRate::from_bps(26_340_000.0).to_string(), "26.3 Mb/s");
        assert_eq!(BitRate::from_bps(999_900.0).to_string(), "1.00 Mb/s");
        assert_eq!(ByteSize(32 << 20).to_string(), "32.0 MiB");
    }
}
