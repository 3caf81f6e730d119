//! For the fuzz targets: the parsers of the operator's text, and of the state folder's files.

use std::path::Path;
use std::sync::Arc;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::Moment;

use crate::library::{IndexHead, Subtitles};
use crate::schedule::Scheduler;
use crate::scheme::TitlePlan;
use crate::state::journal;

/// Reads the contents of an index.
pub fn read_index(contents: &[u8]) -> Option<Arc<Timeline>> {
    IndexHead::parse(contents).map(|(_, timeline)| Arc::new(timeline))
}

/// Reads a subtitle file, and gives the timeline of its title.
pub fn read_subtitles(path: &Path) -> Option<Timeline> {
    Subtitles::read(path, None).ok().map(|subtitles| subtitles.survey().timeline)
}

/// Starts transmitting a title, with whatever history the bytes of `journal` give.
pub fn resume(scheduler: &mut Scheduler, now: Moment, plan: TitlePlan, journal: &[u8]) {
    let history = journal::parse(journal, plan.timeline().play_order().len());
    scheduler.resume_title(now, plan, history.as_ref().map(|(history, _)| &history[..]));
}
