//! Reading and showing text that came from a file or the network.

use std::fmt::{self, Write};

/// Shows text with control characters escaped, so that it cannot drive a terminal or forge a
/// line of a log.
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
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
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

/// Reads a text file as UTF-8, whether it is that or was saved with a byte-order mark or as UTF-16.
pub fn decoded(file: impl std::io::Read) -> impl std::io::Read {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file)
}

/// `1 title`, `2 titles`.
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
