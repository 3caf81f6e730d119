//! Reads video traces: text files with a line for each picture, which gives its time and size.

mod row;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use fuzzycast_sender::container::Sample;
use row::{TraceFormat, TraceRow};

/// Enough for the longest title, 48 hours, at 60 pictures a second.
const MAX_TRACE_BYTES: u64 = 1 << 30;
/// A picture's line takes under 100 bytes. This leaves room for any heading.
const MAX_LINE_BYTES: usize = 64 << 10;

/// Reads a trace in TU Berlin's columns (number, type, ms, bytes) or Arizona State's (number, ms,
/// type, bits, ...). Lines before the first picture, and those that start with `#`, are headings.
pub(super) fn read_trace(path: &Path) -> anyhow::Result<Vec<Sample>> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.len() <= MAX_TRACE_BYTES, "a trace may be 1 GiB at most");
    parse_trace(BufReader::new(fuzzycast_common::text::decoded(file.take(MAX_TRACE_BYTES))))
}

fn parse_trace(text: impl BufRead) -> anyhow::Result<Vec<Sample>> {
    let mut parser = TraceParser::default();
    let mut line = Vec::new();
    let mut number = 1u64;
    let mut previous = 0;
    for byte in text.bytes().chain([Ok(b'\n')]) {
        let byte = byte?;
        match (previous, byte) {
            // Windows ends a line with CR LF, and a second conversion makes that CR CR LF.
            (b'\r', b'\r' | b'\n') => {}
            (_, b'\r' | b'\n') => {
                let text = String::from_utf8_lossy(&line);
                parser.read(&text).with_context(|| format!("line {number}"))?;
                line.clear();
                number += 1;
            }
            (_, 0) => bail!("line {number}: this is not UTF-8 text; save the file as that"),
            _ if line.len() == MAX_LINE_BYTES => {
                bail!("line {number}: a line may be 64 KiB at most")
            }
            _ => line.push(byte),
        }
        previous = byte;
    }
    let TraceParser { sizes, mut times, .. } = parser;
    ensure!(!sizes.is_empty(), "no line is `number type ms bytes` or `number ms type bits`");
    // Pictures are listed in decoding order with the times at which they are shown.
    times.sort();
    let sample = |(bytes, decode_time)| Sample { bytes, decode_time };
    Ok(sizes.into_iter().zip(times).map(sample).collect())
}

/// Takes a trace line by line, and collects each picture's size in bytes and the time at which it is shown.
#[derive(Default)]
struct TraceParser {
    sizes: Vec<u64>,
    times: Vec<Duration>,
    /// The format of the first picture's line, and how many columns it has.
    first: Option<(TraceFormat, usize)>,
}

impl TraceParser {
    fn read(&mut self, line: &str) -> anyhow::Result<()> {
        // Files that were concatenated have a byte-order mark in the middle.
        let line = line.split('#').next().unwrap_or_default().trim_start_matches('\u{feff}');
        let Some(row) = TraceRow::split(line) else {
            let is_filler = |c: char| c.is_whitespace() || c.is_control() || "\",;|".contains(c);
            let words: Vec<_> = line.split(is_filler).filter(|word| !word.is_empty()).collect();
            ensure!(
                words.is_empty() || (self.first.is_none() && is_heading(&words)),
                "this is neither `number type ms bytes` nor `number ms type bits`"
            );
            return Ok(());
        };
        let (format, columns) = *self.first.get_or_insert((row.format, row.columns.len()));
        let count = row.columns.len();
        ensure!(
            count <= columns,
            "this has {count} columns, and the first picture {columns}; remove any thousands separators"
        );
        ensure!(row.format == format, "its type is not in the same column as the first picture's");
        self.times.push(row.time()?);
        self.sizes.push(row.bytes()?);
        Ok(())
    }
}

/// Whether these words are a heading, and not a first picture whose line is damaged.
fn is_heading(words: &[&str]) -> bool {
    let is_number = |word: &&str| word.parse::<f64>().is_ok();
    let has_type = words.iter().any(|word| matches!(*word, "I" | "IDR" | "P" | "B"));
    let is_like_picture = has_type && words.iter().copied().filter(is_number).count() >= 2;
    !is_like_picture && words.first().is_some_and(|word| word.parse::<u64>().is_err())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> anyhow::Result<Vec<(u64, u128)>> {
        let samples = parse_trace(text.as_bytes())?;
        Ok(samples.iter().map(|it| (it.bytes, it.decode_time.as_millis())).collect())
    }

    #[test]
    fn both_trace_formats_give_bytes_in_decoding_order() {
        let berlin = "Frame No.  Type\n\n1 I 0 500\r\n2 P 80 200\n3 B 40 100";
        let arizona = "# x\n0 0.0 IDR 4000 50.1\n2 80.0 P 1600 49\n1 40.0 B 800 48\n";
        for text in [berlin, arizona] {
            assert_eq!(parse(text).unwrap(), [(500, 0), (200, 40), (100, 80)]);
        }
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        for text in [
            "1 I 0 534\r2 P 1200 1542\r",
            "No,Type,ms,Bytes\r\r\n1,I,0,534\r\r\n,,,\r\r\n2, P, 1200, 1542,\r\r\n\u{1a}",
            "sep=;\n1;I;0,0;534,00\n2;P;1 200,0;1 542",
            "\"1\",\"I\",\"0\",\"534\"\n\"2\",\"P\",\"1200,0\",\"1 542\"",
            "1.0 I 0.0 534.0\n2.0 P 1200.0 1542.0 # the last",
            "1\t\tI\t\t0\t\t534\n2\t\tP\t\t1'200\t\t1 542",
            "2001: a title\n1 I 0 534\n2 P 1200 1\u{a0}542",
            "0 0,000000 I 4272 68,458\n1 1200,000000 P 1.2336e4 51,282",
        ] {
            assert_eq!(parse(text).expect(text), [(534, 0), (1542, 1200)], "{text:?}");
        }
    }

    #[test]
    fn a_bad_line_is_named_with_its_cause() {
        let long = "x".repeat(MAX_LINE_BYTES + 1);
        for (line, cause) in [
            ("2 P 80", "neither"),
            ("2 P 80 1 542", "5 columns"),
            ("2,P,80,1,542", "5 columns"),
            ("1 002 P 80 542", "5 columns"),
            ("2 80 P 542", "not in the same column"),
            ("2 P 80 1,542", "thousands or decimals"),
            ("2 P 80 1.542", "thousands or decimals"),
            ("2;P;1,200;542", "thousands or decimals"),
            ("2 P 80 1542.5", "\"1542.5\" is not a whole number"),
            ("2 P 80 inf", "not a whole number"),
            ("2;P;80;15 42", "not a whole number"),
            ("2 P -80 542", "\"-80\" is not a number of milliseconds"),
            ("2\0", "not UTF-8"),
            (&long, "64 KiB"),
        ] {
            for end in ["\n", "\r", "\r\n"] {
                let why = format!("{:#}", parse(&format!("1 I 0 500{end}{line}")).unwrap_err());
                assert!(why.starts_with("line 2: ") && why.contains(cause), "{why}");
            }
        }
    }

    #[test]
    fn a_thousands_separator_in_the_first_line_is_not_taken_for_a_column() {
        let why = format!("{:#}", parse("1 I 0 9 534\n2 P 80 1 542").unwrap_err());
        assert!(why.starts_with("line 1: \"9\" and \"534\" may be one number"), "{why}");
    }

    #[test]
    fn a_damaged_first_picture_is_not_taken_for_a_heading() {
        for first in ["n/a I 0 534", ",I,0,534", "1 I 0"] {
            let why = format!("{:#}", parse(&format!("{first}\n2 P 80 200")).unwrap_err());
            assert!(why.starts_with("line 1: this is neither"), "{why}");
        }
    }

    #[test]
    fn a_file_of_headings_says_what_a_line_should_be() {
        assert!(parse("Notes\n").unwrap_err().to_string().starts_with("no line is `number type"));
    }
}
