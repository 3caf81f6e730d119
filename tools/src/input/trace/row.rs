//! One line of a trace, as a program wrote it or as a spreadsheet saved it.

use std::time::Duration;

use anyhow::{Context, bail, ensure};

/// Column separators, in the order in which they are tried. The later ones may also occur within a number, as in
/// `33,5` or `1 542`.
const SEPARATORS: [fn(char) -> bool; 6] = [
    |c| c == ';',
    |c| c == '|',
    |c| c == '\t',
    |c| c == ',',
    |c| c.is_ascii_whitespace(),
    char::is_whitespace,
];

/// The order and the units of a trace's columns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TraceFormat {
    /// Number, type, milliseconds, bytes.
    Berlin,
    /// Number, milliseconds, type, bits.
    Arizona,
}

/// The columns of a line that describes a picture.
pub(super) struct TraceRow<'a> {
    pub(super) format: TraceFormat,
    pub(super) columns: Vec<&'a str>,
}

impl<'a> TraceRow<'a> {
    /// `None` unless some separator gives the columns of either format.
    pub(super) fn split(line: &'a str) -> Option<Self> {
        let is_type = |text: &str| text.chars().all(char::is_alphabetic);
        let is_numeric =
            |text: &str| text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
        SEPARATORS.into_iter().find_map(|separator| {
            let columns = columns(line, separator);
            let format = match columns[..] {
                [number, ..] if !is_numeric(number) => return None,
                [_, kind, time, _, ..] if is_type(kind) && is_numeric(time) => TraceFormat::Berlin,
                [_, time, kind, _, ..] if is_type(kind) && is_numeric(time) => TraceFormat::Arizona,
                _ => return None,
            };
            Some(Self { format, columns })
        })
    }

    /// When the picture is shown.
    pub(super) fn time(&self) -> anyhow::Result<Duration> {
        let text = self.columns[if self.format == TraceFormat::Berlin { 2 } else { 1 }];
        ensure!(
            !is_one_group(text, ','),
            "the comma in the time {text:?} may mark thousands or decimals; remove it, or use a point"
        );
        number(text)
            .and_then(|millis| Duration::try_from_secs_f64(millis / 1e3).ok())
            .with_context(|| format!("the time {text:?} is not a number of milliseconds from 0 up"))
    }

    /// The picture's size in bytes.
    pub(super) fn bytes(&self) -> anyhow::Result<u64> {
        let text = self.columns[3];
        ensure!(
            !is_one_group(text, ',') && !is_one_group(text, '.'),
            "the size {text:?} may have thousands or decimals; write it in digits alone"
        );
        if let Some(next) = self.columns.get(4)
            && is_grouped(&[text, next])
        {
            bail!("{text:?} and {next:?} may be one number; remove the thousands separators");
        }
        let size = number(text).filter(|size| *size >= 0.0 && size.fract() == 0.0);
        let size =
            size.with_context(|| format!("the size {text:?} is not a whole number from 0 up"))?;
        Ok(if self.format == TraceFormat::Berlin { size as u64 } else { (size as u64).div_ceil(8) })
    }
}

/// Splits a line into its non-empty columns. A separator between double quotes does not split.
fn columns(line: &str, is_separator: fn(char) -> bool) -> Vec<&str> {
    let mut in_quotes = false;
    let columns = line.split(|c| {
        in_quotes ^= c == '"';
        !in_quotes && is_separator(c)
    });
    let bare = columns.map(|text| text.trim_matches(|c: char| c == '"' || c.is_whitespace()));
    bare.filter(|text| !text.is_empty()).collect()
}

/// Reads a number with a decimal point or comma, and perhaps spaces or apostrophes between thousands.
fn number(text: &str) -> Option<f64> {
    if let Ok(plain) = text.parse() {
        return Some(plain);
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    let groups: Vec<_> = whole.split(|c: char| c.is_whitespace() || "'’".contains(c)).collect();
    if groups.len() > 1 && !is_grouped(&groups) {
        return None;
    }
    format!("{}.{fraction}", groups.concat()).parse().ok()
}

/// Whether `text` reads like `1,542` with `mark` for the comma, so that the mark could be for thousands or decimals.
fn is_one_group(text: &str, mark: char) -> bool {
    text.split_once(mark).is_some_and(|(thousands, rest)| is_grouped(&[thousands, rest]))
}

/// Whether these could be the digits of one number, in groups of three.
fn is_grouped(groups: &[&str]) -> bool {
    let [first, rest @ ..] = groups else { return false };
    groups.iter().all(|group| group.bytes().all(|byte| byte.is_ascii_digit()))
        && (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.iter().all(|group| group.len() == 3)
}
