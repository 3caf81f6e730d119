//! Parses the dialogue of SubStation Alpha (`.ssa`) and Advanced SubStation Alpha (`.ass`).
//!
//! Italics, bold and underlining are kept. Fonts, colours, positions, effects and drawings are dropped.

use std::collections::{HashMap, HashSet};

use super::cue::{Cue, CueList, CueText, Emphasis, millis};

/// What a line with a cue looks like.
pub(super) const EXAMPLE: &str = "Dialogue: 0,0:01:02.50,0:01:04.00,Default,,0,0,0,,Hello";
/// The fields of a line of dialogue, unless a `Format` line says otherwise.
const EVENT_FORMAT: &str = "Layer,Start,End,Style,Name,MarginL,MarginR,MarginV,Effect,Text";
/// The most fields of a `Format` line that are used, which bounds the search for a field. A style has 23.
const MAX_FIELDS: usize = 64;

/// Whether each of [`Emphasis::ALL`] is on.
type Style = [bool; 3];

/// Whether the first line that is no comment is the heading of one of the format's sections.
pub(super) fn recognise(text: &str) -> bool {
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with(';'));
    let headings = ["[Script Info]", "[V4+ Styles]", "[V4 Styles]", "[Events]"];
    first.is_some_and(|line| headings.iter().any(|heading| line.eq_ignore_ascii_case(heading)))
}

pub(super) fn read(text: &str) -> CueList {
    let mut track = CueList::default();
    let mut styles = HashMap::new();
    let mut style_format = FieldNames::default();
    let mut event_format = FieldNames::parse(EVENT_FORMAT);
    // Outlines and shadows are often drawn as the same words on several layers.
    let mut seen = HashSet::new();
    for (line, number) in text.lines().zip(1..) {
        let Some((kind, values)) = line.split_once(':') else { continue };
        match kind.trim().to_ascii_lowercase().as_str() {
            "format" => match FieldNames::parse(values) {
                format if format.position("Text").is_some() => event_format = format,
                format => style_format = format,
            },
            "style" => styles.extend(style(&style_format, values)),
            "dialogue" => match dialogue(&event_format, values, &styles) {
                Some(cue) if cue.end <= cue.start || cue.text.is_empty() => {}
                Some(cue) if seen.insert(cue.clone()) => track.cues.push(cue),
                Some(_) => {}
                None => track.bad_lines.push(number),
            },
            _ => {}
        }
    }
    track
}

/// The names of the fields in a section's lines.
#[derive(Default)]
struct FieldNames<'a>(Vec<&'a str>);

impl<'a> FieldNames<'a> {
    fn parse(names: &'a str) -> Self {
        Self(names.split(',').take(MAX_FIELDS).map(str::trim).collect())
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|it| it.eq_ignore_ascii_case(name))
    }

    /// The value of the field `name` in a line's `values`. Only the last field may hold commas.
    fn field<'v>(&self, values: &'v str, name: &str) -> Option<&'v str> {
        values.splitn(self.0.len(), ',').nth(self.position(name)?).map(str::trim)
    }
}

fn style<'a>(format: &FieldNames<'_>, values: &'a str) -> Option<(&'a str, Style)> {
    let is_on = |name| format.field(values, name).is_some_and(|value| matches!(value, "-1" | "1"));
    Some((format.field(values, "Name")?, ["Bold", "Italic", "Underline"].map(is_on)))
}

fn dialogue(format: &FieldNames<'_>, values: &str, styles: &HashMap<&str, Style>) -> Option<Cue> {
    let field = |name| format.field(values, name);
    let style = field("Style").and_then(|name| styles.get(name.trim_start_matches('*')));
    Some(Cue {
        start: millis(field("Start")?)?,
        end: millis(field("End")?)?,
        text: markup(field("Text")?, style.copied().unwrap_or_default()),
    })
}

/// Converts the text of a line whose style is `base`.
fn markup(mut text: &str, base: Style) -> CueText {
    let mut writer = TagWriter { base, style: base, ..TagWriter::default() };
    // A `{` with no `}` after it is plain text. Finding the last `}` once keeps the work linear.
    let after_last_block = text.rfind('}').map_or(text.len(), |at| text.len() - at);
    while let Some(first) = text.chars().next() {
        let mut len = 2;
        match text.as_bytes() {
            [b'\\', b'N', ..] => writer.end_line(),
            // A soft line break, which is a space in all but one rare wrapping style.
            [b'\\', b'n', ..] => writer.write(' '),
            [b'\\', b'h', ..] => writer.write('\u{a0}'),
            [b'\\', brace @ (b'{' | b'}'), ..] => writer.write(char::from(*brace)),
            [b'{', ..] if text.len() > after_last_block => {
                let block = text.split('}').next().unwrap_or_default();
                // What comes before the first backslash is a comment.
                for code in block.split('\\').skip(1) {
                    writer.apply(code.trim());
                }
                len = block.len() + 1;
            }
            _ => {
                writer.write(first);
                len = first.len_utf8();
            }
        }
        text = &text[len..];
    }
    writer.end_line();
    writer.text
}

/// Turns override codes, which switch each emphasis on and off at will, into tags that nest.
#[derive(Default)]
struct TagWriter {
    text: CueText,
    base: Style,
    /// The style of the next character.
    style: Style,
    /// The style that the open tags give.
    open: Style,
    /// Whether the characters are a drawing's coordinates.
    is_drawing: bool,
}

impl TagWriter {
    /// Applies one override code, such as `i1`.
    fn apply(&mut self, code: &str) {
        // `Some(None)` for the letter alone, which restores the line's style. `None` for another code, such as `blur2`.
        let argument = |letter| {
            let digits = code.strip_prefix(letter)?;
            if digits.is_empty() { Some(None) } else { digits.parse::<u32>().ok().map(Some) }
        };
        if code.starts_with('r') {
            self.style = self.base;
        } else if let Some(scale) = argument('p') {
            self.is_drawing = scale.is_some_and(|scale| scale > 0);
        }
        for (place, emphasis) in Emphasis::ALL.into_iter().enumerate() {
            if let Some(value) = argument(emphasis.letter()) {
                // Bold may be given as a font's weight, of which 400 is regular.
                self.style[place] = value.map_or(self.base[place], |it| it == 1 || it > 400);
            }
        }
    }

    fn write(&mut self, character: char) {
        if !self.is_drawing {
            self.switch_to(self.style);
            self.text.push(character);
        }
    }

    fn end_line(&mut self) {
        self.switch_to(Style::default());
        self.text.end_line();
    }

    fn switch_to(&mut self, style: Style) {
        // The tags outside the first one that changes stay open.
        let kept = self.open.iter().zip(style).take_while(|(open, wanted)| *open == wanted).count();
        for place in (kept..style.len()).rev().filter(|place| self.open[*place]) {
            self.text.close(Emphasis::ALL[place]);
        }
        for place in (kept..style.len()).filter(|place| style[*place]) {
            self.text.open(Emphasis::ALL[place]);
        }
        self.open = style;
    }
}
