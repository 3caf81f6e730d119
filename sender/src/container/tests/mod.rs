//! Surveys of small files that are built here, and of files that FFmpeg writes.

mod damage;
mod ends;
mod ffmpeg;
mod matroska;
mod mp4;
mod opening;
mod rules;
mod ts;

use std::io::Cursor;

use super::opening::Opening;
use super::*;

/// The size of most samples here: several frames, so each has a frame to itself.
const SAMPLE_BYTES: usize = 8000;

/// Surveys with the smallest frames.
fn try_survey(file: &[u8]) -> Result<Survey, SurveyError> {
    survey_reader(Cursor::new(file), Duration::ZERO)
}

/// Surveys by the samples and the index alone. Most files here are so small that a player would
/// read all of them on opening.
fn surveyed(file: &[u8]) -> Survey {
    without_opening(walked(file))
}

fn walked(file: &[u8]) -> (Needs, &'static str) {
    walk(&mut Source::new(Cursor::new(file)).unwrap()).unwrap()
}

fn without_opening((mut needs, media_type): (Needs, &'static str)) -> Survey {
    needs.opening = Opening::default();
    needs.into_survey(media_type, Duration::ZERO).unwrap()
}

/// Surveys as the sender does, with what players read on opening.
fn opened(file: &[u8]) -> Survey {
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

/// How far into the film its start is due at zero, in milliseconds.
fn head_due_at_zero(file: &[u8]) -> u32 {
    head_between(&opened(file), &surveyed(file))
}

/// The same, from the surveys with and without what is read on opening.
fn head_between(with: &Survey, without: &Survey) -> u32 {
    let mut frames = with.timeline.layout().frames();
    let next = frames.find(|frame| with.timeline.play_time(*frame) > PlayTime::ZERO).unwrap();
    without.timeline.play_time(next).as_millis()
}

/// How many bytes at the end of the file are due at zero.
fn tail_due_at_zero(survey: &Survey) -> usize {
    let (timeline, layout) = (&survey.timeline, survey.timeline.layout());
    let tail =
        layout.frames().rev().take_while(|frame| timeline.play_time(*frame) == PlayTime::ZERO);
    tail.map(|frame| layout.frame_len(frame)).sum()
}
