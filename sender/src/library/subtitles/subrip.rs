//! Parses SubRip (`.srt`). The format has no specification, so this accepts what players accept.

use super::cue::{Cue, CueList, CueText, Emphasis, millis};

/// What a line with a cue's times looks like.
pub(super) const EXAMPLE: &str = "00:01:02,500 --> 00:01:04,000";

/// A line that is not empty.
struct SubRipLine<'a> {
    number: usize,
    text: &'a str,
    follows_blank: bool,
}

/// Only a line of times starts a cue. An empty line does not end a cue, since some cues contain empty lines.
pub(super) fn read(text: &str) -> CueList {
    let mut track = CueList::default();
    // False before the first cue, and within one whose times could not be read.
    let mut in_cue = false;
    let mut follows_counter = false;
    let mut lines = lines(text).peekable();
    while let Some(line) = lines.next() {
        let before_first = track.cues.is_empty();
        let is_counter = lines.peek().is_some_and(|next| is_counter(&line, next, before_first));
        let is_text = in_cue && !is_counter;
        if let Some((start, end)) = span(line.text) {
            track.cues.push(Cue { start, end, text: CueText::default() });
            in_cue = true;
        } else if follows_counter || (line.follows_blank && is_like_span(line.text)) {
            track.bad_lines.push(line.number);
            in_cue = false;
        } else if is_text && let Some(cue) = track.cues.last_mut() {
            markup(line.text, &mut cue.text);
        }
        follows_counter = is_counter;
    }
    track
}

fn lines(text: &str) -> impl Iterator<Item = SubRipLine<'_>> {
    let mut follows_blank = true;
    text.lines().zip(1..).filter_map(move |(text, number)| {
        // Files that were joined have a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{1a}".contains(c));
        let line = SubRipLine { number, text, follows_blank };
        follows_blank = text.is_empty();
        (!text.is_empty()).then_some(line)
    })
}

/// Whether `line` is the serial number of a cue whose times are in `next`. Any other number is part of a cue's text.
fn is_counter(line: &SubRipLine<'_>, next: &SubRipLine<'_>, before_first_cue: bool) -> bool {
    if !line.text.bytes().all(|byte| byte.is_ascii_digit()) {
        return false;
    }
    match span(next.text) {
        Some(_) => line.follows_blank || !next.follows_blank,
        None if next.follows_blank || !line.follows_blank => false,
        None => before_first_cue || next.text.contains("-->") || is_like_span(next.text),
    }
}

/// Parses a line of times into a cue's start and end, in milliseconds. Coordinates after the times are ignored.
fn span(line: &str) -> Option<(i64, i64)> {
    let (start, end) = line.split_once("-->")?;
    Some((millis(start.trim())?, millis(end.split_whitespace().next()?)?))
}

/// Whether a line looks like damaged times: it has more digits than letters, and an arrow or the colons of two times.
fn is_like_span(line: &str) -> bool {
    let count = |is_wanted: fn(&char) -> bool| line.chars().filter(is_wanted).count();
    let colons = count(|c| *c == ':');
    count(char::is_ascii_digit) > count(|c| c.is_alphabetic())
        && (colons >= 4 || (colons > 0 && line.contains("->")))
}

/// Appends a line to `out`. Italics, bold, underlining and breaks are kept, other styles dropped, and the rest is text.
fn markup(mut line: &str, out: &mut CueText) {
    while let Some(first) = line.chars().next() {
        let tag_len = convert_tag(line, out);
        if tag_len.is_none() {
            out.push(first);
        }
        line = &line[tag_len.unwrap_or(first.len_utf8())..];
    }
    out.end_line();
}

/// If `text` starts with markup, appends its WebVTT equivalent, if any, and returns the markup's length in bytes.
fn convert_tag(text: &str, out: &mut CueText) -> Option<usize> {
    /// Limiting the search for a tag's end to this many bytes keeps the work linear.
    const LONGEST_TAG: usize = 200;
    let through = |end| text.bytes().take(LONGEST_TAG).position(|byte| byte == end);
    match text.as_bytes() {
        [b'\\', b'N' | b'n', ..] => out.end_line(),
        [b'\\', b'h', ..] => out.push('\u{a0}'),
        // The styles of SubStation Alpha and of MicroDVD.
        [b'{', b'\\', ..]
        | [b'{', b'C' | b'c' | b'F' | b'f' | b'P' | b'S' | b's' | b'Y' | b'y', b':', ..] => {
            return Some(through(b'}')? + 1);
        }
        [b'<', ..] => {
            let end = through(b'>')?;
            return convert_html_tag(&text[1..end].to_ascii_lowercase(), out).then_some(end + 1);
        }
        _ => return None,
    }
    Some(2)
}

/// Converts a tag, given the text between its angle brackets. Returns false for an unknown tag, which is plain text.
fn convert_html_tag(inside: &str, out: &mut CueText) -> bool {
    let name = inside.trim_matches([' ', '/']);
    let emphasis = Emphasis::ALL.into_iter().find(|it| name.chars().eq([it.letter()]));
    match (emphasis, name) {
        (Some(emphasis), _) if inside.starts_with('/') => out.close(emphasis),
        (Some(emphasis), _) => out.open(emphasis),
        (None, "br") => out.end_line(),
        (None, "s" | "strike" | "em" | "strong" | "span") => {}
        _ => return name.starts_with("font") || name.starts_with("span "),
    }
    true
}
