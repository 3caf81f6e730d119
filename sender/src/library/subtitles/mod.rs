//! Subtitle files, as people have them, made into WebVTT in UTF-8.

mod encoding;
mod subrip;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use encoding_rs::Encoding;
use fuzzycast_common::subtitles::{self, MEDIA_TYPE};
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
        [".srt", ".vtt"].iter().any(|known| extension.eq_ignore_ascii_case(known))
    }

    /// Reads SubRip or WebVTT, whichever it is. If it is not Unicode, and no `legacy` encoding is
    /// given, the likeliest is taken and named in the log.
    pub(crate) fn read(path: &Path, legacy: Option<&'static Encoding>) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "subtitles may be 4 MiB at most");
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (text, guess) = encoding::decode(&bytes, &name, legacy)?;
        let subtitles = Self::parse(&text)?;
        if let Some(guess) = guess {
            log::info!(
                "{} is read as {}; if that is wrong, give --subtitle-encoding",
                path.display(),
                guess.name()
            );
        }
        Ok(subtitles)
    }

    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        const SIGNATURE: &str = "WEBVTT";
        let signed = text.trim_start().split_at_checked(SIGNATURE.len());
        let vtt = match signed.filter(|(start, _)| start.eq_ignore_ascii_case(SIGNATURE)) {
            Some((_, rest)) => format!("{SIGNATURE}{}\n", rest.trim_end()),
            None => format!("{SIGNATURE}\n{}", subrip::cues(text)?),
        };
        ensure!(vtt.contains("-->"), "it has no cues, so it is neither SubRip nor WebVTT");
        Ok(Self(vtt))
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
