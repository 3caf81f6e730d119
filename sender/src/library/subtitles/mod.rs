//! Converts subtitle files, in the usual formats and encodings, to WebVTT in UTF-8.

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
use crate::state::{State, folder, replace};

/// The largest subtitle file that is read. A film's dialogue takes about 100 kB.
const MAX_BYTES: u64 = 4 << 20;

/// One subtitle track, as WebVTT text.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Subtitles(String);

impl Subtitles {
    /// Whether a file holds subtitles, by its name.
    pub(super) fn is_subtitle_file(name: &str) -> bool {
        let extension = &name[subtitles::stem(name).len()..];
        [".srt", ".vtt", ".ass", ".ssa"].iter().any(|known| extension.eq_ignore_ascii_case(known))
    }

    /// Reads SubRip, SubStation Alpha or WebVTT, told apart by content. A file that is not Unicode is read in the
    /// `legacy` encoding or, without one, in a guessed one. A guess is logged, and so are cues that had to be left out.
    pub(crate) fn read(path: &Path, legacy: Option<&'static Encoding>) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "subtitles may be 4 MiB at most");
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (text, guess) = encoding::decode(&bytes, &name, legacy)?;
        let (subtitles, bad_lines) = Self::parse(&text)?;
        let path = path.display();
        if let Some(first) = bad_lines.first() {
            let cues = plural(bad_lines.len(), "cue");
            log::warn!("{path}: left out {cues} that cannot be read, starting at line {first}");
        }
        if let Some(guess) = guess.map(Encoding::name) {
            log::info!("{path} is read as {guess}; if that is wrong, give --subtitle-encoding");
        }
        Ok(subtitles)
    }

    /// Converts `text` to WebVTT. Also returns the numbers of the lines at which a cue was left out.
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
        let cues = track.to_webvtt();
        if cues.is_empty() {
            let line = track.bad_lines.first().context(NO_CUES)?;
            bail!("line {line}: this should read like {example}");
        }
        Ok((Self(format!("{SIGNATURE}\n{cues}")), track.bad_lines))
    }

    /// The track's timeline. Every frame has play time zero, since a player reads the whole track before it starts.
    pub(crate) fn survey(&self) -> Survey {
        const FRAME_PACKETS: u8 = 8;
        let layout = Layout::new(self.0.len() as u64, FRAME_PACKETS).expect("small, and not empty");
        let play_times = layout.frames().map(|_| PlayTime::ZERO).collect();
        let timeline = Timeline::new(layout, PlayTime::from_millis(1000), play_times);
        let timeline = timeline.expect("each frame has a play time");
        Survey { timeline, media_type: MEDIA_TYPE, interleaved: true }
    }

    /// Writes the track to the state folder, unless it is already there, and returns that file.
    pub(super) fn store(&self, state: &State) -> anyhow::Result<Candidate> {
        let path = state.path(folder::SUBTITLES, &[self.0.as_bytes()]);
        if !fs::read(&path).is_ok_and(|stored| stored == self.0.as_bytes()) {
            replace(&path, |file| file.write_all(self.0.as_bytes()))
                .with_context(|| format!("cannot write {} (see --state-dir)", path.display()))?;
        }
        Ok(Candidate::at(path)?)
    }
}
