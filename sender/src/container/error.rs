//! The reasons for which a file cannot be surveyed.

use std::io;
use std::time::Duration;

use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::BitRate;

const MAX_HOURS: u64 = Timeline::MAX_DURATION.as_secs() / 3600;

pub(super) type Result<T> = std::result::Result<T, SurveyError>;

/// Why a file cannot be a title. The caller adds the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SurveyError {
    /// Opening or reading failed.
    #[error("cannot be read: {0}")]
    Io(io::Error),
    /// A folder, a device or a pipe.
    #[error("not a regular file; copy its content to one")]
    NotAFile,
    /// The file has no bytes.
    #[error("the file is empty; if it is being copied, wait for that to finish")]
    Empty,
    /// The content is in none of the audio or video formats that were tried.
    #[error("not a known audio or video format; give --bitrate to send it at a constant rate")]
    UnknownFormat,
    /// Not a built-in format, and there is no ffprobe to ask.
    #[error("not MP4, Matroska, WebM or MPEG-TS; install ffprobe, or give --bitrate")]
    NoFfprobe,
    /// ffprobe ran out of time.
    #[error("ffprobe did not finish in {} s; remux it as MP4, or give --bitrate", .0.as_secs())]
    FfprobeTimedOut(Duration),
    /// The format is known, but the file breaks its rules. The text says how.
    #[error("{0}, so the file is broken or still being copied; wait for the copy, or replace it")]
    Broken(&'static str),
    /// A known format with nothing in it that takes time to play.
    #[error(
        "holds no audio or video with timestamps; give --bitrate to send it at a constant rate"
    )]
    NoTimes,
    /// Longer than [`Timeline::MAX_DURATION`].
    #[error("plays for over {MAX_HOURS} hours; split it")]
    TooLong,
    /// Longer than [`Timeline::MAX_DURATION`] at the constant rate given.
    #[error("would play for over {MAX_HOURS} hours at {0}; raise --bitrate")]
    TooSlow(BitRate),
    /// More than [`Layout::MAX_FRAMES`].
    #[error("needs over {} frames; split it", Layout::MAX_FRAMES)]
    TooLarge,
}

impl From<io::Error> for SurveyError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
