//! Surveys of small files that are built here, and of files that FFmpeg writes.

mod all_formats;
mod completeness;
mod damage;
mod ffmpeg;
mod matroska;
mod mp4;
mod opening_reads;
mod ts;

use std::io::Cursor;
use std::path::PathBuf;

use super::opening_reads::OpeningReads;
use super::*;

/// The size of most samples here: several frames, so each has a frame to itself.
const SAMPLE_BYTES: usize = 8000;

/// A path in a temporary folder, which is deleted when this is dropped.
struct TempFilm {
    path: PathBuf,
    _folder: tempfile::TempDir,
}

impl TempFilm {
    fn named(name: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { path: folder.path().join(name), _folder: folder }
    }

    fn holding(name: &str, bytes: &[u8]) -> Self {
        let film = Self::named(name);
        fs::write(&film.path, bytes).unwrap();
        film
    }

    fn open(&self) -> BufferedFile<'static> {
        BufferedFile::new(File::open(&self.path).unwrap()).unwrap()
    }

    fn parsed(&self) -> SurveyBuilder {
        parse(&mut self.open(), Some(&self.path)).unwrap()
    }
}

/// Surveys these bytes from a file with a misleading extension, with `bps` as the `--bitrate`.
fn survey_file(bytes: &[u8], bps: Option<f64>) -> Result<Survey> {
    survey(&TempFilm::holding("film.MP3", bytes).path, bps.map(BitRate::from_bps), Duration::ZERO)
}

/// Surveys with the smallest frames.
fn try_survey(file: &[u8]) -> Result<Survey> {
    survey_reader(Cursor::new(file), Duration::ZERO)
}

/// Surveys by the samples and the index alone. Most files here are so small that a player would read all on opening.
fn bare_survey(file: &[u8]) -> Survey {
    without_opening(parsed(file))
}

fn parsed(file: &[u8]) -> SurveyBuilder {
    parse(&mut BufferedFile::new(Cursor::new(file)).unwrap(), None).unwrap()
}

fn warnings(file: &[u8]) -> Vec<String> {
    parsed(file).completeness.warnings()
}

fn without_opening(mut builder: SurveyBuilder) -> Survey {
    builder.opening = OpeningReads::default();
    builder.build(Duration::ZERO).unwrap()
}

/// Surveys as the sender does, with what players read on opening.
fn full_survey(file: &[u8]) -> Survey {
    try_survey(file).unwrap()
}

/// The play time of one byte, in milliseconds.
fn due(survey: &Survey, offset: usize) -> u32 {
    survey.timeline.play_time(survey.timeline.layout().frame_at(offset as u64)).as_millis()
}

fn duration(survey: &Survey) -> u32 {
    survey.timeline.duration().as_millis()
}

/// A sample's bytes, which [`due_by_tag`] can find again.
fn tagged() -> Vec<u8> {
    let mut sample = vec![0; SAMPLE_BYTES];
    sample[SAMPLE_BYTES / 2..][..3].copy_from_slice(b"tag");
    sample
}

/// The play time of the middle of every tagged sample, in file order.
fn due_by_tag(file: &[u8]) -> Vec<u32> {
    let survey = bare_survey(file);
    let tags = file.windows(3).enumerate().filter(|(_, bytes)| bytes == b"tag");
    tags.map(|(offset, _)| due(&survey, offset)).collect()
}

/// How far into the film its start is due at zero, in milliseconds.
fn head_due_at_zero(file: &[u8]) -> u32 {
    head_between(&full_survey(file), &bare_survey(file))
}

/// [`head_due_at_zero`], from the surveys with and without what is read on opening.
fn head_between(with: &Survey, without: &Survey) -> u32 {
    let mut frames = with.timeline.layout().frames();
    let next = frames.find(|frame| with.timeline.play_time(*frame) > PlayTime::ZERO).unwrap();
    without.timeline.play_time(next).as_millis()
}

/// How many bytes at the end of the file are due at zero.
fn tail_due_at_zero(survey: &Survey) -> usize {
    let layout = survey.timeline.layout();
    let is_due = |frame: &_| survey.timeline.play_time(*frame) == PlayTime::ZERO;
    layout.frames().rev().take_while(is_due).map(|frame| layout.frame_len(frame)).sum()
}
