//! Subtitle files, as people have them, made into WebVTT in UTF-8.

mod cue;
mod encoding;
mod subrip;
mod substation;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use encoding_rs::Encoding;
use fuzzycast_common::subtitles::{self, MEDIA_TYPE};
use fuzzycast_common::text::plural;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::PlayTime;

use super::Candidate;
use crate::container::Survey;
use crate::state::{State, replace};

/// A film's dialogue takes about 100 kB.
const MAX_BYTES: u64 = 4 << 20;

/// One track, in WebVTT.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Subtitles(String);

impl Subtitles {
    /// Whether a file holds subtitles, by its name.
    pub(super) fn go_by(name: &str) -> bool {
        let extension = &name[subtitles::stem(name).len()..];
        [".srt", ".vtt", ".ass", ".ssa"].iter().any(|known| extension.eq_ignore_ascii_case(known))
    }

    /// Reads SubRip, SubStation Alpha or WebVTT, whichever it is. If it is not Unicode, and no
    /// `legacy` encoding is given, the likeliest is taken and named in the log. So are cues that
    /// cannot be read, which are left out.
    pub(crate) fn read(path: &Path, legacy: Option<&'static Encoding>) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "subtitles may be 4 MiB at most");
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (text, guess) = encoding::decode(&bytes, &name, legacy)?;
        let (subtitles, bad_lines) = Self::parse(&text)?;
        if let Some(first) = bad_lines.first() {
            log::warn!(
                "{}: left out {} that cannot be read, starting at line {first}",
                path.display(),
                plural(bad_lines.len(), "cue")
            );
        }
        if let Some(guess) = guess {
            log::info!(
                "{} is read as {}; if that is wrong, give --subtitle-encoding",
                path.display(),
                guess.name()
            );
        }
        Ok(subtitles)
    }

    /// Also gives the numbers of the lines at which a cue was left out.
    fn parse(text: &str) -> anyhow::Result<(Self, Vec<usize>)> {
        const SIGNATURE: &str = "WEBVTT";
        const NO_CUES: &str = "it has no cues in SubRip, SubStation Alpha or WebVTT";
        let signed = text.trim_start().split_at_checked(SIGNATURE.len());
        if let Some((_, rest)) = signed.filter(|(start, _)| start.eq_ignore_ascii_case(SIGNATURE)) {
            ensure!(rest.contains("-->"), NO_CUES);
            return Ok((Self(format!("{SIGNATURE}{}\n", rest.trim_end())), Vec::new()));
        }
        let (track, example) = if substation::recognise(text) {
            (substation::read(text), substation::EXAMPLE)
        } else {
            (subrip::read(text), subrip::EXAMPLE)
        };
        match (track.to_webvtt(), track.bad_lines.first()) {
            (cues, _) if !cues.is_empty() => {
                Ok((Self(format!("{SIGNATURE}\n{cues}")), track.bad_lines))
            }
            (_, Some(line)) => bail!("line {line}: this should read like {example}"),
            (_, None) => bail!(NO_CUES),
        }
    }

    /// A player wants all of it before it begins.
    pub(crate) fn survey(&self) -> Survey {
        const PACKETS: u8 = 8;
        let layout = Layout::new(self.0.len() as u64, PACKETS).expect("it is small, and not empty");
        let play_times = layout.frames().map(|_| PlayTime::ZERO).collect();
        let timeline = Timeline::new(layout, PlayTime::from_millis(1000), play_times);
        let timeline = timeline.expect("each frame has a play time");
        Survey { timeline, media_type: MEDIA_TYPE, interleaved: true }
    }

    /// Puts it in the state folder, unless it is there.
    pub(super) fn store(&self, state: &State) -> anyhow::Result<Candidate> {
        let path = state.path("subtitles", &[self.0.as_bytes()]);
        if !fs::read(&path).is_ok_and(|stored| stored == self.0.as_bytes()) {
            replace(&path, |file| file.write_all(self.0.as_bytes()))
                .with_context(|| format!("cannot write {} (see --state-dir)", path.display()))?;
        }
        Ok(Candidate::at(path)?)
    }
}
