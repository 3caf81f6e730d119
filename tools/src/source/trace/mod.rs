//! Traces of a film's picture sizes.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{bail, ensure};
use fuzzycast_sender::container::Sample;

/// Over 48 hours at 60 pictures a second.
const MAX_TRACE_BYTES: u64 = 1 << 30;

/// Reads a trace in TU Berlin's columns (number, type, ms, bytes) or Arizona State's (number, ms,
/// type, bits, ...). Lines before the first picture, and those that start with `#`, are headings.
pub(super) fn read_trace(path: &Path) -> anyhow::Result<Vec<Sample>> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.len() <= MAX_TRACE_BYTES, "a trace may be 1 GiB at most");
    parse_trace(BufReader::new(fuzzycast_common::text::decoded(file.take(MAX_TRACE_BYTES))))
}

fn parse_trace(text: impl BufRead) -> anyhow::Result<Vec<Sample>> {
    let (mut sizes, mut times) = (Vec::new(), Vec::new());
    for (line, number) in text.split(b'\n').zip(1..) {
        let line = String::from_utf8_lossy(&line?).into_owned();
        let columns: Vec<_> = line.split_whitespace().collect();
        let is_heading = |first: &&str| {
            first.starts_with('#') || (sizes.is_empty() && first.parse::<u64>().is_err())
        };
        if columns.first().is_none_or(is_heading) {
            continue;
        }
        let Some((time, bytes)) = picture(&columns) else {
            bail!("line {number} is neither `number type ms bytes` nor `number ms type bits`");
        };
        times.push(time);
        sizes.push(bytes);
    }
    // Pictures are listed in decoding order with the times at which they are shown.
    times.sort();
    Ok(sizes
        .into_iter()
        .zip(times)
        .map(|(bytes, decode_time)| Sample { bytes, decode_time })
        .collect())
}

fn picture(columns: &[&str]) -> Option<(Duration, u64)> {
    let is_type = |text: &str| text.chars().all(char::is_alphabetic);
    let (millis, bytes) = match columns {
        [_, kind, millis, bytes, ..] if is_type(kind) => (millis, bytes.parse().ok()?),
        [_, millis, kind, bits, ..] if is_type(kind) => {
            (millis, bits.parse::<u64>().ok()?.div_ceil(8))
        }
        _ => return None,
    };
    Some((Duration::try_from_secs_f64(millis.parse::<f64>().ok()? / 1e3).ok()?, bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> anyhow::Result<Vec<(u64, u128)>> {
        Ok(parse_trace(text.as_bytes())?
            .iter()
            .map(|it| (it.bytes, it.decode_time.as_millis()))
            .collect())
    }

    #[test]
    fn both_trace_formats_give_bytes_in_decoding_order() {
        let expected = [(500, 0), (200, 40), (100, 80)];
        assert_eq!(
            parse("Frame No.  Type\n\n1 I 0 500\r\n2 P 80 200\n3 B 40 100").unwrap(),
            expected
        );
        assert_eq!(
            parse("# x\n0 0.0 IDR 4000 50.1\n2 80.0 P 1600 49\n1 40.0 B 800 48\n").unwrap(),
            expected
        );
    }

    #[test]
    fn a_bad_line_is_named() {
        assert!(parse("1 I 0 500\n2 P 80\n").unwrap_err().to_string().starts_with("line 2"));
    }
}
