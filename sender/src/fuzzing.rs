//! For the fuzz targets: the parsers of the state folder's files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::Moment;

use crate::journal;
use crate::library::{Candidate, Index, Stamp};
use crate::schedule::Scheduler;
use crate::scheme::TitlePlan;
use crate::state::State;

/// Reads the contents of an index, made for an unchanged file of this size whose history is zeros.
pub fn read_index(state_dir: &Path, size: u64, contents: &[u8]) -> Option<Arc<Timeline>> {
    let state = State::open(Some(state_dir)).expect("the folder is usable");
    let source =
        Candidate { path: PathBuf::from("title"), stamp: Stamp { size, history: [0; 16] } };
    let cache = Index::cache(&state, &source.path, None, "");
    Index::parse(contents, &cache, &source).map(|(_, timeline)| timeline)
}

/// Puts a title on the air with whatever history a journal gives.
pub fn resume(scheduler: &mut Scheduler, now: Moment, plan: TitlePlan, journal: &[u8]) {
    let history = journal::parse(journal, plan.timeline().play_order().len());
    scheduler.resume_title(now, plan, history.as_ref().map(|(history, _)| &history[..]));
}
