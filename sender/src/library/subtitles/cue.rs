//! Cues (timed pieces of subtitle text), as every format's parser produces them, and their output as WebVTT.

use std::fmt::Write;

/// The result of parsing a subtitle file.
#[derive(Default)]
pub(super) struct CueList {
    pub(super) cues: Vec<Cue>,
    /// The numbers of the lines at which a cue could not be read.
    pub(super) bad_lines: Vec<usize>,
}

impl CueList {
    /// The body of a WebVTT file: the cues sorted by start time, each after an empty line.
    pub(super) fn to_webvtt(&self) -> String {
        // WebVTT has no negative times, which subtitles get from being moved earlier.
        let is_shown = |cue: &&Cue| cue.start >= 0 || cue.end > 0;
        let mut cues: Vec<_> = self.cues.iter().filter(is_shown).collect();
        cues.sort_by_key(|cue| cue.start);
        let mut out = String::new();
        for (place, cue) in cues.iter().enumerate() {
            // FFmpeg shows a cue that ends before it starts until the next one.
            let next_start = cues.get(place + 1).map_or(cue.end, |next| next.start);
            let end = if cue.end < cue.start { next_start } else { cue.end };
            write!(out, "\n{} --> {}\n{}", timestamp(cue.start), timestamp(end), cue.text.0)
                .expect("a string can be written to");
        }
        out
    }
}

/// Text, and the times in milliseconds between which it is shown.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Cue {
    pub(super) start: i64,
    pub(super) end: i64,
    pub(super) text: CueText,
}

/// A cue's lines, in WebVTT's markup. Call [`Self::end_line`] after every line, including the last.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct CueText(String);

impl CueText {
    /// Appends a character to be shown, escaping it if it is special in WebVTT.
    pub(super) fn push(&mut self, character: char) {
        match character {
            '<' => self.0 += "&lt;",
            '>' => self.0 += "&gt;",
            '&' => self.0 += "&amp;",
            _ => self.0.push(character),
        }
    }

    pub(super) fn open(&mut self, emphasis: Emphasis) {
        self.0.extend(['<', emphasis.letter(), '>']);
    }

    pub(super) fn close(&mut self, emphasis: Emphasis) {
        self.0.extend(['<', '/', emphasis.letter(), '>']);
    }

    /// Ends the current line, unless it is empty: in WebVTT an empty line would end the cue.
    pub(super) fn end_line(&mut self) {
        if !self.is_empty() && !self.0.ends_with('\n') {
            self.0.push('\n');
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The styles that WebVTT has a tag for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Emphasis {
    Bold,
    Italic,
    Underline,
}

impl Emphasis {
    pub(super) const ALL: [Self; 3] = [Self::Bold, Self::Italic, Self::Underline];

    /// The letter of the tag, which is the same in WebVTT, SubRip and SubStation Alpha.
    pub(super) fn letter(self) -> char {
        match self {
            Self::Bold => 'b',
            Self::Italic => 'i',
            Self::Underline => 'u',
        }
    }
}

/// Parses a time such as `01:02:03,500`, `1:02:03.5` or `02:03` into milliseconds.
///
/// Tools that move subtitles to before zero put a minus sign before the whole time, or before each of its fields.
pub(super) fn millis(time: &str) -> Option<i64> {
    let (whole, fraction) = time.split_once([',', '.']).unwrap_or((time, "0"));
    let number =
        |text: &str| text.parse::<i32>().ok().map(i64::from).filter(|it| it.abs() < 1 << 16);
    let parts: Vec<_> = whole.splitn(4, ':').map(number).collect::<Option<_>>()?;
    let seconds = match parts[..] {
        [hours, minutes, seconds] => (hours * 60 + minutes) * 60 + seconds,
        [minutes, seconds] => minutes * 60 + seconds,
        _ => return None,
    };
    let fraction = if fraction.starts_with('-') { fraction } else { &format!("{fraction:0<3.3}") };
    let millis = seconds * 1000 + number(fraction)?;
    Some(if time.starts_with('-') { -millis.abs() } else { millis })
}

fn timestamp(millis: i64) -> String {
    let millis = millis.max(0);
    let seconds = millis / 1000;
    let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
    format!("{hours:02}:{minutes:02}:{:02}.{:03}", seconds % 60, millis % 1000)
}
