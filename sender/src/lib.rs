//! Broadcasts a video library on demand over IP multicast.

mod container;

pub use container::{Sample, Survey, SurveyError, survey, survey_reader, timeline_of_samples};
