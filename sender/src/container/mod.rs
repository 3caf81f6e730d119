//! Reads each frame's play time from a file's container.
//!
//! A *sample* is one picture, one stretch of audio or one subtitle. A format's parser tells a `SurveyBuilder` where
//! each sample lies and when it is decoded, and the builder turns that into a timeline. A byte is *due* at the play
//! time by which a player needs it. Whatever a player reads before it starts, such as an index, is due at zero.
//!
//! To add a format that ffprobe can read, list it in `FORMATS` in `ffprobe/mod.rs`, and say in
//! `ffprobe/opening_reads.rs` what players read on opening it. To give a format a parser of its own:
//!
//! 1. Write a module, like `matroska`, with a `recognise` that tests a file's first bytes, and a `parse` that calls
//!    `SurveyBuilder::add_sample` for each sample, marks the index with `SurveyBuilder::read_on_opening` and sets
//!    the media type.
//! 2. In this file, call both from `parse`, and call `recognise` from `may_be_film` too.
//! 3. Add tests under `tests/`, and a small file to those that `tests/damage.rs` corrupts.

mod buffered_file;
mod builder;
mod completeness;
mod error;
mod ffprobe;
mod matroska;
mod mp4;
mod octets;
mod opening_reads;
mod scattered_index;
mod side_files;
#[cfg(test)]
mod tests;
mod timestamp;
mod timestamp_outliers;
mod timestamp_splicer;
mod ts;

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::Path;
use std::time::Duration;

use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, PlayTime};

use buffered_file::{BufferedFile, WINDOW_BYTES};
use builder::{SampleRole, SurveyBuilder};
use completeness::{Completeness, UNFINISHED, leading_zeros};
use error::Result;
pub use error::SurveyError;
use octets::Octets;
use opening_reads::{LastTimestamps, StreamProbe};
use scattered_index::ScatteredIndex;
pub(crate) use side_files::is_side_file;
use timestamp::Timestamp;
use timestamp_outliers::Outliers;
use timestamp_splicer::{Splicer, Ticks};

const UNKNOWN_MEDIA_TYPE: &str = "application/octet-stream";
/// The most tracks or streams of a file that are followed. It bounds memory, and the search for a sample's track.
const MAX_TRACKS: usize = 256;

/// What a file's container says about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Survey {
    /// When each frame plays.
    pub timeline: Timeline,
    /// For `Content-Type`, such as `video/mp4`.
    pub media_type: &'static str,
    /// False if some audio or video is stored far later in the file than it plays, so a front-to-back reader pauses.
    pub interleaved: bool,
}

/// One line of a frame-size trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// The sample's size.
    pub bytes: u64,
    /// When a player decodes it.
    pub decode_time: Duration,
}

/// Surveys a file by its content, cutting it into frames that play for about `frame_time`.
///
/// Formats that [`survey_reader`] does not know go to ffprobe, if it is installed. A file that yields no timeline
/// either way plays at `bitrate`, if that is given, unless it is a film that ends in the zeros of an unfinished copy.
/// A warning is logged if players read the whole file on opening, or if it is cut short or has zeros at either end.
///
/// With a `bitrate`, a file with the extension of a picture or a document does not go to ffprobe.
pub fn survey(path: &Path, bitrate: Option<BitRate>, frame_time: Duration) -> Result<Survey> {
    // Opening a named pipe would wait for a writer.
    if !fs::metadata(path)?.is_file() {
        return Err(SurveyError::NotAFile);
    }
    let mut file = BufferedFile::new(File::open(path)?)?;
    // A library has a poster or two for each film, and a run of ffprobe takes tens of milliseconds.
    let skips_ffprobe = bitrate.is_some() && is_side_file(path);
    let parsed = parse(&mut file, if skips_ffprobe { None } else { Some(path) });
    let result = parsed.and_then(|builder| build_and_warn(builder, path, frame_time));
    let Some(bitrate) = bitrate else { return result };
    match &result {
        Ok(_) | Err(SurveyError::Io(_) | SurveyError::Empty) => return result,
        Err(SurveyError::Broken(UNFINISHED)) => return result,
        Err(why @ SurveyError::Broken(_)) => log::warn!("{path:?} will play at {bitrate}: {why}"),
        Err(_) => {}
    }
    constant_rate(file.size, bitrate, frame_time)
}

/// Surveys MP4, QuickTime, Matroska, WebM or MPEG-TS, with no outside program.
pub fn survey_reader(reader: impl Read + Seek, frame_time: Duration) -> Result<Survey> {
    parse(&mut BufferedFile::new(reader)?, None)?.build(frame_time)
}

/// Whether a file begins like a built-in format, or with the zeros that may come before MPEG-TS. It makes no survey.
pub(crate) fn may_be_film(path: &Path) -> io::Result<bool> {
    /// This holds 43 packets of MPEG-TS, and is one read over NFS or SMB.
    const START_BYTES: usize = 8 << 10;
    let mut start = Vec::with_capacity(START_BYTES);
    File::open(path)?.take(START_BYTES as u64).read_to_end(&mut start)?;
    Ok(mp4::recognise(&start)
        || matroska::recognise(&start)
        || ts::recognise(&start).is_some()
        || start == [0; START_BYTES])
}

/// Parses `file`, and checks that it is complete. A format with no parser here goes to ffprobe, if its `path` is given.
fn parse(file: &mut BufferedFile<'_>, path: Option<&Path>) -> Result<SurveyBuilder> {
    if file.size == 0 {
        return Err(SurveyError::Empty);
    }
    let start = file.window(0, WINDOW_BYTES)?;
    let mut parsed = if mp4::recognise(start) {
        mp4::parse(file)
    } else if matroska::recognise(start) {
        matroska::parse(file)
    } else {
        // Of the three, only a transport stream can be read without its first bytes.
        let zeros = leading_zeros(file)?;
        match ts::recognise(file.window(zeros, WINDOW_BYTES)?) {
            Some(stride) => ts::parse(file, stride),
            None => ffprobe::parse(path.ok_or(SurveyError::UnknownFormat)?, file),
        }
    };
    match &mut parsed {
        Ok(builder) => builder.completeness.check(file)?,
        // A parser may fail on the zeros of an unfinished copy, which are then the real cause.
        Err(SurveyError::Broken(why)) if completeness::has_zero_tail(file)? => *why = UNFINISHED,
        Err(_) => {}
    }
    parsed
}

/// Builds the survey of the file at `path`. If that succeeds, it logs the defects that the parser found.
fn build_and_warn(builder: SurveyBuilder, path: &Path, frame_time: Duration) -> Result<Survey> {
    let scattered_index = builder.scattered_index;
    let defects = builder.completeness.warnings().join(", and ");
    let survey = builder.build(frame_time)?;
    if !defects.is_empty() {
        let path = path.display();
        log::warn!("{path} {defects}; it is sent as it is, but a whole copy may play better");
    }
    if let Some(index) = scattered_index {
        log::warn!("{}", index.warning(path));
    }
    Ok(survey)
}

/// The timeline of samples that lie back to back. The last sample plays for the mean duration of the others.
/// `None` if their total size or duration is zero, or is too large for a title.
pub fn timeline_of_samples(samples: &[Sample], frame_time: Duration) -> Option<Timeline> {
    let size = samples.iter().try_fold(0u64, |size, sample| size.checked_add(sample.bytes))?;
    let times = || samples.iter().map(|sample| sample.decode_time);
    let (first, last) = (times().min()?, times().max()?);
    let step = (last - first).checked_div(u32::try_from(samples.len() - 1).ok()?)?;

    let mut builder = SurveyBuilder::new(size);
    let mut offset = 0;
    for sample in samples {
        let time = Timestamp::from(sample.decode_time - first);
        builder.add_sample(offset..offset + sample.bytes, time, SampleRole::Main).ok()?;
        offset += sample.bytes;
    }
    builder.plays_until(Timestamp::from(last - first) + Timestamp::from(step));
    Some(builder.build(frame_time).ok()?.timeline)
}

fn constant_rate(size: u64, bitrate: BitRate, frame_time: Duration) -> Result<Survey> {
    let duration = bitrate.time_for(size).max(Duration::from_millis(1));
    let layout = Layout::choose(size, duration, frame_time).ok_or(SurveyError::TooLarge)?;
    let timeline = Timeline::constant_rate(layout, PlayTime::from(duration))
        .ok_or(SurveyError::TooSlow(bitrate))?;
    Ok(Survey { timeline, media_type: UNKNOWN_MEDIA_TYPE, interleaved: true })
}
