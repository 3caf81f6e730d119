//! SubRip. It has no specification, so this takes what players take.

use super::cue::{Cue, Emphasis, Text, Track, millis};

/// What a line with a cue's times looks like.
pub(super) const EXAMPLE: &str = "00:01:02,500 --> 00:01:04,000";

/// A line that is not empty.
struct Line<'a> {
    number: usize,
    text: &'a str,
    follows_blank: bool,
}

/// Only a line of times starts a cue. An empty line does not end one, since some have those inside.
pub(super) fn read(text: &str) -> Track {
    let mut track = Track::default();
    // False before the first cue, and within one whose times could not be read.
    let mut in_cue = false;
    let mut follows_counter = false;
    let mut lines = lines(text).peekable();
    while let Some(line) = lines.next() {
        let before_first = track.cues.is_empty();
        let is_counter = lines.peek().is_some_and(|next| is_counter(&line, next, before_first));
        if let Some((start, end)) = span(line.text) {
            track.cues.push(Cue { start, end, text: Text::default() });
            in_cue = true;
        } else if follows_counter || (line.follows_blank && is_like_span(line.text)) {
            track.bad_lines.push(line.number);
            in_cue = false;
        } else if let Some(cue) = track.cues.last_mut().filter(|_| in_cue && !is_counter) {
            markup(line.text, &mut cue.text);
        }
        follows_counter = is_counter;
    }
    track
}

fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let mut follows_blank = true;
    text.lines().zip(1..).filter_map(move |(text, number)| {
        // Files that were joined have a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{1a}".contains(c));
        let line = Line { number, text, follows_blank };
        follows_blank = text.is_empty();
        (!text.is_empty()).then_some(line)
    })
}

/// Whether a line numbers the cue whose times are `next`. Otherwise a number is part of the text.
fn is_counter(line: &Line<'_>, next: &Line<'_>, before_first_cue: bool) -> bool {
    if !line.text.bytes().all(|byte| byte.is_ascii_digit()) {
        return false;
    }
    match span(next.text) {
        Some(_) => line.follows_blank || !next.follows_blank,
        None if next.follows_blank || !line.follows_blank => false,
        None => before_first_cue || next.text.contains("-->") || is_like_span(next.text),
    }
}

/// When a cue starts and ends. Coordinates may follow.
fn span(line: &str) -> Option<(i64, i64)> {
    let (start, end) = line.split_once("-->")?;
    Some((millis(start.trim())?, millis(end.split_whitespace().next()?)?))
}

/// Whether a line was meant to hold a cue's times: it has no word, and an arrow or two times.
fn is_like_span(line: &str) -> bool {
    let count = |is_wanted: fn(&char) -> bool| line.chars().filter(is_wanted).count();
    let colons = count(|c| *c == ':');
    count(char::is_ascii_digit) > count(|c| c.is_alphabetic())
        && (colons >= 4 || (colons > 0 && line.contains("->")))
}

/// What a piece of markup does.
enum Tag {
    Open(Emphasis),
    Close(Emphasis),
    Break,
    HardSpace,
    /// WebVTT has nothing like it.
    Dropped,
}

/// Appends a line. Italics, bold, underlining and breaks stay, other styles go, and the rest is text.
fn markup(mut line: &str, out: &mut Text) {
    while let Some(first) = line.chars().next() {
        let found = tag(line);
        match found {
            Some((Tag::Open(emphasis), _)) => out.open(emphasis),
            Some((Tag::Close(emphasis), _)) => out.close(emphasis),
            Some((Tag::Break, _)) => out.end_line(),
            Some((Tag::HardSpace, _)) => out.push('\u{a0}'),
            Some((Tag::Dropped, _)) => {}
            None => out.push(first),
        }
        line = &line[found.map_or(first.len_utf8(), |(_, len)| len)..];
    }
    out.end_line();
}

/// The markup that `text` starts with, and its length.
fn tag(text: &str) -> Option<(Tag, usize)> {
    /// Looking no further for a tag's end keeps the work linear.
    const LONGEST_TAG: usize = 200;
    let through = |end| text.bytes().take(LONGEST_TAG).position(|byte| byte == end);
    match text.as_bytes() {
        [b'\\', b'N' | b'n', ..] => Some((Tag::Break, 2)),
        [b'\\', b'h', ..] => Some((Tag::HardSpace, 2)),
        // The styles of SubStation Alpha and of MicroDVD.
        [b'{', b'\\', ..]
        | [b'{', b'C' | b'c' | b'F' | b'f' | b'P' | b'S' | b's' | b'Y' | b'y', b':', ..] => {
            Some((Tag::Dropped, through(b'}')? + 1))
        }
        [b'<', ..] => {
            let end = through(b'>')?;
            Some((html_tag(&text[1..end].to_ascii_lowercase())?, end + 1))
        }
        _ => None,
    }
}

/// From what is between the angle brackets.
fn html_tag(inside: &str) -> Option<Tag> {
    let name = inside.trim_matches([' ', '/']);
    let emphasis = Emphasis::ALL.into_iter().find(|it| name.chars().eq([it.letter()]));
    match (emphasis, name) {
        (Some(emphasis), _) if inside.starts_with('/') => Some(Tag::Close(emphasis)),
        (Some(emphasis), _) => Some(Tag::Open(emphasis)),
        (None, "br") => Some(Tag::Break),
        (None, "s" | "strike" | "em" | "strong" | "span") => Some(Tag::Dropped),
        _ if name.starts_with("font") || name.starts_with("span ") => Some(Tag::Dropped),
        _ => None,
    }
}
