//! Reads each frame's play time from a file's container.
//!
//! A *sample* is a picture, a stretch of sound or a subtitle. Each format's walker reports where
//! its samples lie and when they are decoded, and [`Needs`] turns that into a timeline.

mod ends;
mod error;
mod ffprobe;
mod matroska;
mod mp4;
mod needs;
mod opening;
mod remux;
mod side_files;
mod source;
mod splicer;
mod strays;
#[cfg(test)]
mod tests;
mod timestamp;
mod ts;

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::path::Path;
use std::time::Duration;

use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, PlayTime};

use ends::{Ends, UNFINISHED};
pub use error::SurveyError;
use needs::{Needs, Role};
use opening::{LastTimestamps, Probe};
use remux::ScatteredIndex;
pub(crate) use side_files::{is_side_file, may_be_film};
use source::Source;
use splicer::Splicer;
use strays::Strays;
use timestamp::Timestamp;

const UNKNOWN_MEDIA_TYPE: &str = "application/octet-stream";

/// What a file's container says about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Survey {
    /// When each frame plays.
    pub timeline: Timeline,
    /// For `Content-Type`, such as `video/mp4`.
    pub media_type: &'static str,
    /// False if sound or pictures lie far behind their place, so a front-to-back reader will pause.
    pub interleaved: bool,
}

/// One line of a frame-size trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// Its size.
    pub bytes: u64,
    /// When a player decodes it.
    pub decode_time: Duration,
}

/// Surveys a file by its content, cutting it into frames that play for about `frame_time`.
///
/// Formats that [`survey_reader`] does not know go to ffprobe, where it is installed. A file that
/// yields no timeline either way plays at `bitrate`, if that is given, unless it is a film that ends
/// in the zeros of an unfinished copy. It logs a warning for a file that players read from end to
/// end on opening, and for one that lacks its last bytes or has zeros at either end.
///
/// With a `bitrate`, a file with the extension of a picture or a document does not go to ffprobe.
pub fn survey(
    path: &Path,
    bitrate: Option<BitRate>,
    frame_time: Duration,
) -> Result<Survey, SurveyError> {
    // Opening a named pipe would wait for a writer.
    if !fs::metadata(path)?.is_file() {
        return Err(SurveyError::NotAFile);
    }
    let mut source = Source::new(File::open(path)?)?;
    // A library has a poster or two for each film, and a run of ffprobe takes tens of milliseconds.
    let skips_ffprobe = bitrate.is_some() && is_side_file(path);
    let walked = if skips_ffprobe { walk(&mut source) } else { walk_file(path, &mut source) };
    let found = walked.and_then(|(needs, media_type)| {
        let scattered_index = needs.scattered_index;
        let flaws = needs.ends.warnings();
        let survey = needs.into_survey(media_type, frame_time)?;
        if !flaws.is_empty() {
            log::warn!(
                "{} {}; it is sent as it is, but a whole copy may play better",
                path.display(),
                flaws.join(", and ")
            );
        }
        if let Some(index) = scattered_index {
            log::warn!("{}", index.warning(path));
        }
        Ok(survey)
    });
    match (found, bitrate) {
        (Err(error), Some(bitrate))
            if !matches!(
                error,
                SurveyError::Io(_) | SurveyError::Empty | SurveyError::Broken(UNFINISHED)
            ) =>
        {
            if matches!(error, SurveyError::Broken(_)) {
                log::warn!("{path:?} will play at {bitrate}: {error}");
            }
            constant_rate(source.size(), bitrate, frame_time)
        }
        (found, _) => found,
    }
}

/// Surveys MP4, QuickTime, Matroska, WebM or MPEG-TS, with no outside program.
pub fn survey_reader(
    reader: impl Read + Seek,
    frame_time: Duration,
) -> Result<Survey, SurveyError> {
    let (needs, media_type) = walk(&mut Source::new(reader)?)?;
    needs.into_survey(media_type, frame_time)
}

/// The needs and the media type of the file at `path`, which `source` has open.
fn walk_file(path: &Path, source: &mut Source<File>) -> Result<(Needs, &'static str), SurveyError> {
    match walk(source) {
        Err(SurveyError::UnknownFormat) => {
            let walked = ffprobe::walk(path, source);
            check_ends(walked, source)
        }
        walked => walked,
    }
}

/// The same for a file in a format that has a walker here.
fn walk(source: &mut Source<impl Read + Seek>) -> Result<(Needs, &'static str), SurveyError> {
    if source.size() == 0 {
        return Err(SurveyError::Empty);
    }
    let mut needs = Needs::new(source.size());
    let start = source.window(0, source::WINDOW_BYTES)?;
    let media_type = if mp4::recognise(start) {
        mp4::walk(source, &mut needs)
    } else if matroska::recognise(start) {
        matroska::walk(source, &mut needs)
    } else {
        // Of the three, only a transport stream can be read without its first bytes.
        let zeros = ends::leading_zeros(source)?;
        let start = source.window(zeros, source::WINDOW_BYTES)?;
        let stride = ts::recognise(start).ok_or(SurveyError::UnknownFormat)?;
        ts::walk(source, stride, &mut needs)
    };
    check_ends(media_type.map(|media_type| (needs, media_type)), source)
}

/// Refuses an unfinished copy, whether or not its walker came to the end.
fn check_ends(
    walked: Result<(Needs, &'static str), SurveyError>,
    source: &mut Source<impl Read + Seek>,
) -> Result<(Needs, &'static str), SurveyError> {
    match walked {
        Ok((mut needs, media_type)) => {
            needs.ends.check_tail(source)?;
            needs.ends.leading_zeros = ends::leading_zeros(source)?;
            Ok((needs, media_type))
        }
        Err(SurveyError::Broken(_)) if ends::has_zero_tail(source)? => {
            Err(SurveyError::Broken(UNFINISHED))
        }
        Err(error) => Err(error),
    }
}

/// The timeline of samples that lie back to back. The last plays for as long as the mean of the
/// rest. `None` unless they have a size and a duration, both within limits.
pub fn timeline_of_samples(samples: &[Sample], frame_time: Duration) -> Option<Timeline> {
    let size = samples.iter().try_fold(0u64, |size, sample| size.checked_add(sample.bytes))?;
    let times = || samples.iter().map(|sample| sample.decode_time);
    let (first, last) = (times().min()?, times().max()?);
    let step = (last - first).checked_div(u32::try_from(samples.len() - 1).ok()?)?;

    let mut needs = Needs::new(size);
    let mut offset = 0;
    for sample in samples {
        let time = Timestamp::from(sample.decode_time - first);
        needs.sample(offset..offset + sample.bytes, time, Role::Main).ok()?;
        offset += sample.bytes;
    }
    needs.plays_until(Timestamp::from(last - first) + Timestamp::from(step));
    Some(needs.into_survey(UNKNOWN_MEDIA_TYPE, frame_time).ok()?.timeline)
}

fn constant_rate(size: u64, bitrate: BitRate, frame_time: Duration) -> Result<Survey, SurveyError> {
    let duration = bitrate.time_for(size).max(Duration::from_millis(1));
    let layout = Layout::choose(size, duration, frame_time).ok_or(SurveyError::TooLarge)?;
    let timeline = Timeline::constant_rate(layout, PlayTime::from(duration))
        .ok_or(SurveyError::TooSlow(bitrate))?;
    Ok(Survey { timeline, media_type: UNKNOWN_MEDIA_TYPE, interleaved: true })
}
