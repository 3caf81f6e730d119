//! SubRip's cues, written as WebVTT's. SubRip has no specification, so this takes what players take.

use anyhow::bail;

/// Each cue after an empty line, in the order of their starts.
pub(super) fn cues(text: &str) -> anyhow::Result<String> {
    // Files that were joined have a byte-order mark in the middle.
    let trimmed = |line| str::trim_matches(line, |c: char| c.is_whitespace() || c == '\u{feff}');
    let lines: Vec<_> = text.lines().map(trimmed).collect();
    let is_number = |line: &str| !line.is_empty() && line.bytes().all(|byte| byte.is_ascii_digit());
    let mut cues = Vec::<(_, String)>::new();
    for (place, line) in lines.iter().enumerate() {
        let next = lines.get(place + 1).copied().unwrap_or_default();
        let is_counter = is_number(line) && (place == 0 || lines[place - 1].is_empty());
        match (span(line), span(next)) {
            (Some(span), _) => cues.push((span, String::new())),
            (None, Some(_)) if is_number(line) => {}
            (None, None) if is_counter && !next.is_empty() => {
                bail!("line {}: this should read like 00:01:02,500 --> 00:01:04,000", place + 2)
            }
            _ if line.is_empty() => {}
            _ => cues.last_mut().into_iter().for_each(|(_, text)| markup(line, text)),
        }
    }
    cues.sort_by_key(|((start, _), _)| *start);
    let cue = |((start, end), text)| format!("\n{} --> {}\n{text}", clock(start), clock(end));
    Ok(cues.into_iter().map(cue).collect())
}

/// When a cue starts and ends, in milliseconds. Coordinates may follow.
fn span(line: &str) -> Option<(u64, u64)> {
    let (start, end) = line.split_once("-->")?;
    Some((millis(start.trim())?, millis(end.split_whitespace().next()?)?))
}

fn millis(time: &str) -> Option<u64> {
    let (whole, fraction) = time.split_once([',', '.']).unwrap_or((time, "0"));
    let number = |text: &str| text.parse::<u16>().ok().map(u64::from);
    let parts: Vec<_> = whole.split(':').map(number).collect::<Option<_>>()?;
    let seconds = match parts[..] {
        [hours, minutes, seconds] => (hours * 60 + minutes) * 60 + seconds,
        [minutes, seconds] => minutes * 60 + seconds,
        _ => return None,
    };
    Some(seconds * 1000 + number(&format!("{fraction:0<3.3}"))?)
}

fn clock(millis: u64) -> String {
    let seconds = millis / 1000;
    format!(
        "{:02}:{:02}:{:02}.{:03}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60,
        millis % 1000
    )
}

/// Appends a line. Italics, bold and underlining stay, fonts and positions go, and the rest is text.
fn markup(mut line: &str, out: &mut String) {
    /// Looking no further for a tag's end keeps the work linear.
    const LONGEST_TAG: usize = 200;
    let start = out.len();
    while let Some(first) = line.chars().next() {
        let through = |end| line.bytes().take(LONGEST_TAG).position(|byte| byte == end);
        let tag = match first {
            '<' => through(b'>'),
            '{' => through(b'}'),
            _ => None,
        };
        let tag = tag.map(|end| line[..=end].to_ascii_lowercase()).unwrap_or_default();
        let is_kept = ["<i>", "<b>", "<u>"].contains(&tag.replacen("</", "<", 1).as_str());
        let is_dropped = ["<font", "</font", "{\\"].iter().any(|start| tag.starts_with(start));
        match first {
            _ if is_kept => *out += &tag,
            _ if is_dropped => {}
            '<' => *out += "&lt;",
            '>' => *out += "&gt;",
            '&' => *out += "&amp;",
            _ => out.push(first),
        }
        line = &line[if is_kept || is_dropped { tag.len() } else { first.len_utf8() }..];
    }
    // An empty line would end the cue.
    if out.len() > start {
        out.push('\n');
    }
}
