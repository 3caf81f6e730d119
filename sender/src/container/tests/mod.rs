//! Surveys of small files that are built here, and of files that FFmpeg writes.

mod damage;
mod ffmpeg;
mod matroska;
mod mp4;
mod rules;
mod ts;

use std::io::Cursor;

use super::*;

/// The size of most samples here: several frames, so each has a frame to itself.
const SAMPLE_BYTES: usize = 8000;

/// Surveys with the smallest frames.
fn try_survey(file: &[u8]) -> Result<Survey, SurveyError> {
    survey_reader(Cursor::new(file), Duration::ZERO)
}

fn surveyed(file: &[u8]) -> Survey {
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
    let survey = surveyed(file);
    let tags = file.windows(3).enumerate().filter(|(_, bytes)| bytes == b"tag");
    tags.map(|(offset, _)| due(&survey, offset)).collect()
}
