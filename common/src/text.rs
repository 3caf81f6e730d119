//! Reading and showing text that came from a file or the network.

use std::fmt::{self, Write};

/// Displays text with control characters escaped, so that it cannot control a terminal or forge a log line.
#[derive(Clone, Copy, Debug)]
pub struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = String::with_capacity(self.0.len());
        for c in self.0.chars() {
            let reorders_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders_text {
                write!(shown, "{}", c.escape_default())?;
            } else {
                shown.push(c);
            }
        }
        f.pad(&shown)
    }
}

/// Lays rows out in columns, each as wide as its widest cell. Cells are made [`Printable`].
pub fn table<Row: AsRef<[String]>>(rows: impl IntoIterator<Item = Row>) -> String {
    let printable =
        |row: Row| row.as_ref().iter().map(|cell| Printable(cell).to_string()).collect();
    let rows: Vec<Vec<String>> = rows.into_iter().map(printable).collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let mut out = String::new();
    for row in &rows {
        let line: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        out += line.trim_end();
        out.push('\n');
    }
    out
}

/// Wraps a reader so that it yields UTF-8: a byte-order mark is removed, and UTF-16 that has one is converted.
pub fn decoded(file: impl std::io::Read) -> impl std::io::Read {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file)
}

/// Bytes that are neither UTF-8 nor UTF-16.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: this is not UTF-8 text; save the file as that")]
pub struct NotUnicode {
    line: usize,
}

/// Decodes a whole file from UTF-8 or UTF-16, with or without a byte-order mark. Lines then end in `\n`.
pub fn unicode(bytes: &[u8]) -> Result<String, NotUnicode> {
    use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
    // Every format that is read here begins in ASCII, so without a byte-order mark a zero byte indicates UTF-16.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = with_plain_line_ends(&text);
    let damage = if damaged { text.find(char::REPLACEMENT_CHARACTER) } else { None };
    match damage.or(text.find('\0')) {
        Some(offset) => Err(NotUnicode { line: line_at(&text, offset) }),
        None => Ok(text),
    }
}

/// Replaces CRLF (Windows) and CR (classic Mac OS) line ends with `\n`.
pub fn with_plain_line_ends(text: &str) -> String {
    // A file that went through two conversions has two returns before each line feed.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// A count and its noun: `1 title`, `2 titles`.
pub fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_accents_are_not() {
        let shown = Printable("é \"a\"\n\x1b[2J\u{202e}").to_string();
        assert_eq!(shown, r#"é "a"\n\u{1b}[2J\u{202e}"#);
    }

    #[test]
    fn columns_line_up() {
        let rows = [["é", "1"], ["a\nb", "22"]].map(|row| row.map(String::from));
        assert_eq!(table(rows), "é     1\na\\nb  22\n");
    }
}
