//! The operator's files: finding them, indexing them, and noticing when they change.

mod index;
mod parity;
mod scan;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;
pub(crate) use index::{Files, Index};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub(crate) use parity::Parity;
use scan::Scan;
pub(crate) use scan::{Candidate, Source, Stamp};

use crate::state::State;

const UNSETTLED: &str = "it is still being written, and goes on air once it settles";

/// What has happened to the library since the last look.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// Names whose files have gone or changed.
    pub(crate) withdrawn: Vec<String>,
    /// Files that are new and have settled, by name.
    pub(crate) settled: Vec<(String, Source)>,
    /// What is newly passed over, and why.
    pub(crate) skipped: Vec<(PathBuf, String)>,
    /// Whether some file is still being written.
    pub(crate) unsettled: bool,
}

/// Watches the operator's paths. A file has settled when two looks in a row find it the same.
pub(crate) struct Library {
    paths: Vec<PathBuf>,
    previous: BTreeMap<String, Source>,
    /// Files that have been reported as settled.
    settled: BTreeMap<String, Source>,
    /// What has been reported as skipped, so that it is said once.
    skipped: BTreeMap<PathBuf, String>,
}

impl Library {
    /// Takes the first look, which reports nothing.
    pub(crate) fn open(paths: Vec<PathBuf>) -> Self {
        let previous = Scan::of(&paths).files;
        Self { paths, previous, settled: BTreeMap::new(), skipped: BTreeMap::new() }
    }

    /// A file that has settled and not changed since, with its name.
    pub(crate) fn settled(&self, name: String) -> Option<(String, Source)> {
        self.settled.get(&name).cloned().map(|file| (name, file))
    }

    /// Looks again.
    pub(crate) fn poll(&mut self) -> Changes {
        let Scan { files, mut skipped } = Scan::of(&self.paths);
        let mut changes = Changes::default();
        self.settled.retain(|name, known| {
            let same = files.get(name) == Some(known);
            changes.withdrawn.extend((!same).then(|| name.clone()));
            same
        });
        for (name, file) in &files {
            if self.previous.get(name) != Some(file) {
                skipped.insert(file.path().to_owned(), UNSETTLED.into());
                changes.unsettled = true;
            } else if self.settled.insert(name.clone(), file.clone()).is_none() {
                changes.settled.push((name.clone(), file.clone()));
            }
        }
        let news = skipped.iter().filter(|(path, why)| self.skipped.get(*path) != Some(why));
        changes.skipped = news.map(|(path, why)| (path.clone(), why.clone())).collect();
        (self.previous, self.skipped) = (files, skipped);
        changes
    }
}

/// Gives files their indexes, from the cache where it can.
pub(crate) struct Indexer<'a> {
    state: &'a State,
    bitrate: Option<BitRate>,
    progress: ProgressBar,
}

impl<'a> Indexer<'a> {
    /// A terminal gets a progress bar for that many bytes, until the indexer is dropped.
    pub(crate) fn new(state: &'a State, bitrate: Option<BitRate>, bytes: u64) -> Self {
        let style = ProgressStyle::with_template(
            "indexing {wide_bar} {bytes} of {total_bytes}, {eta} left",
        );
        let progress = ProgressBar::new(bytes)
            .with_style(style.expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        progress.enable_steady_tick(Duration::from_millis(200));
        Self { state, bitrate, progress }
    }

    /// `salt` makes the file another title than it would be without.
    pub(crate) fn index(
        &self,
        file: &Candidate,
        salt: &str,
    ) -> anyhow::Result<(Index, Arc<Timeline>)> {
        let unread = || self.progress.dec_length(file.stamp.size);
        match Index::cached(self.state, file, self.bitrate, salt).inspect(|_| unread()) {
            Some(cached) => Ok(cached),
            None => Index::build(self.state, file, self.bitrate, salt, &self.progress)
                .inspect_err(|_| unread()),
        }
    }
}
