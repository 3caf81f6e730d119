//! The operator's files: finding them, indexing them, and noticing when they change.

mod index;
mod indexer;
mod parity;
mod scan;
mod script;
mod subtitles;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Context;
#[cfg(fuzzing)]
pub(crate) use index::Head;
pub(crate) use index::Index;
pub(crate) use indexer::Indexer;
pub(crate) use parity::Parity;
use scan::Scan;
pub(crate) use scan::{Candidate, Source};
pub use script::Script;
pub(crate) use subtitles::Subtitles;

const UNSETTLED: &str = "it is still being written, and goes on air once it settles";

/// What has happened to the library since the last look.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// Names whose files have gone or changed.
    pub(crate) withdrawn: Vec<String>,
    /// Names whose files are new and have settled.
    pub(crate) settled: Vec<String>,
    /// What is newly passed over, and why.
    pub(crate) skipped: Vec<(PathBuf, String)>,
    /// Names whose files are still being written.
    pub(crate) unsettled: BTreeSet<String>,
}

/// Watches the operator's paths. A file has settled when two looks in a row find it the same.
pub(crate) struct Library {
    paths: Vec<PathBuf>,
    first_look: bool,
    previous: BTreeMap<String, Source>,
    unsettled: BTreeSet<String>,
    /// Files that have been reported as settled.
    settled: BTreeMap<String, Source>,
    /// What has been reported as skipped, so that it is said once.
    skipped: BTreeMap<PathBuf, String>,
}

impl Library {
    /// Takes the first look, which reports nothing.
    pub(crate) fn open(paths: Vec<PathBuf>) -> Self {
        let (previous, (unsettled, settled, skipped)) =
            (Scan::of(&paths).files, Default::default());
        Self { paths, first_look: true, previous, unsettled, settled, skipped }
    }

    /// Fails if one of the operator's paths is not there.
    pub(crate) fn check(paths: &[PathBuf]) -> anyhow::Result<()> {
        paths.iter().try_for_each(|path| {
            path.metadata().map(drop).with_context(|| format!("cannot read {}", path.display()))
        })
    }

    pub(crate) fn set_paths(&mut self, paths: Vec<PathBuf>) {
        self.paths = paths;
    }

    /// Every file that has settled and not changed since.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &Source)> {
        self.settled.iter().map(|(name, source)| (name.as_str(), source))
    }

    /// One of them.
    pub(crate) fn get(&self, name: &str) -> Option<&Source> {
        self.settled.get(name)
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
                // Any new file is seen changing once, which is no news.
                if self.first_look || self.unsettled.contains(name) {
                    skipped.insert(file.path().to_owned(), UNSETTLED.into());
                }
                changes.unsettled.insert(name.clone());
            } else if self.settled.insert(name.clone(), file.clone()).is_none() {
                changes.settled.push(name.clone());
            }
        }
        let news = skipped.iter().filter(|(path, why)| self.skipped.get(*path) != Some(why));
        changes.skipped = news.map(|(path, why)| (path.clone(), why.clone())).collect();
        (self.previous, self.skipped) = (files, skipped);
        (self.first_look, self.unsettled) = (false, changes.unsettled.clone());
        changes
    }
}

/// Says why a file is not on the air.
pub(crate) fn skip(path: &Path, why: impl std::fmt::Display) {
    log::warn!("skipping {}: {why:#}", path.display());
}
