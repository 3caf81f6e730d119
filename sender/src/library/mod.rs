//! The operator's files: finding them, indexing them, and noticing when they change.

mod exclude;
mod found;
mod head;
mod index;
mod indexer;
mod limits;
mod mount;
mod moves;
mod names;
mod notifications;
mod pace;
mod parity;
mod path_map;
mod probe;
mod report;
mod root;
mod scan;
mod scanner;
mod scanners;
mod story_file;
mod subtitles;
#[cfg(test)]
mod tests;
mod titles;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use exclude::Exclusions;
use found::QUIET;
use fuzzycast_common::units::Moment;
pub(crate) use head::Head;
pub(crate) use index::{Fault, Index};
pub(crate) use indexer::{Effort, Indexer, NotIndexed, Unsettled};
pub(crate) use mount::{Mount, Mounts};
use moves::Moves;
pub(crate) use names::nfc;
pub(crate) use parity::Parity;
pub(crate) use probe::probe;
pub(crate) use report::Report;
use root::{Look, Root};
pub(crate) use scan::{Candidate, Source, explain, io_cause};
pub(crate) use scanners::Scanners;
pub use story_file::StoryFile;
pub(crate) use subtitles::Subtitles;
use titles::{Title, name_titles};

pub(crate) use crate::container::is_side_file;

/// A library offers this many films and stories at most,
pub(crate) const MAX_TITLES: usize = 200_000;
/// and this many subtitle tracks besides.
pub(crate) const MAX_SUBTITLE_TRACKS: usize = 200_000;
/// A scan of one path stops after this many files and folders, so that `/` takes no memory without bound.
/// That leaves each title a subtitle track, a poster, a note and two folders.
const MAX_FILES: usize = 6 * MAX_TITLES;

const UNSETTLED: &str = "it is still being written, and goes on air once it settles";

/// What has happened to the library since the last poll.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// Names whose files have gone, or are being written to another size.
    pub(crate) withdrawn: Vec<String>,
    /// Names whose files are new or have changed, and have settled.
    pub(crate) settled: Vec<(String, Change)>,
    /// What is newly passed over, and why.
    pub(crate) skipped: Vec<(PathBuf, String)>,
}

/// How a file differs from the one that had its name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// There was none, or it has been written since.
    Written,
    /// It has the same size and modification time, as after `chmod`.
    Attributes,
    /// It is the file that was at this path, with the same size and modification time.
    Moved(PathBuf),
}

/// The names of a library's titles, from the reports on all of its paths. It does no I/O, except where said.
#[derive(Default)]
pub(crate) struct Library {
    /// Each once. Where two have a file of the same name, the first counts.
    paths: Vec<PathBuf>,
    /// The last on each of them.
    reports: HashMap<PathBuf, Option<Report>>,
    has_news: bool,
    /// Whether files have come or gone since `titles` were named, so that their places are out of date.
    has_new_paths: bool,
    /// In the order of their names.
    titles: Vec<Title>,
    has_unsettled: bool,
    /// Kept until all files have settled, since a new path takes one look longer than an old one.
    moves: Moves,
    /// The files that could not be given a name, and why.
    unnamed: BTreeMap<PathBuf, String>,
    /// What is left out for being past a limit.
    excess: Option<String>,
    /// What has been reported as skipped, so that it is said once.
    skipped: BTreeMap<PathBuf, String>,
}

impl Library {
    /// Scans the paths on this thread, and takes every file to be whole.
    pub(crate) fn scan(paths: &[PathBuf], exclusions: &Exclusions) -> Self {
        let mut library = Self::default();
        library.set_paths(paths.to_vec());
        for path in paths {
            let mut root = Root::new(path.clone());
            for now in [Moment::ZERO, Moment::ZERO + QUIET] {
                root.scan(&Look { now, exclusions, forgets_lost_mounts: true, progress: &|| {} });
            }
            while root.read_side_file() {}
            library.handle_report(path.clone(), root.report());
        }
        library
    }

    /// Fails if one of the operator's paths is not there on the disk. One that gives no answer within a second
    /// passes, and its scan reports on it.
    pub(crate) fn check(paths: &[PathBuf]) -> anyhow::Result<()> {
        probe(paths, Duration::from_secs(1)).map(drop)
    }

    pub(crate) fn set_paths(&mut self, mut paths: Vec<PathBuf>) {
        let mut old = std::mem::take(&mut self.reports);
        paths.retain(|path| {
            let is_first = !self.reports.contains_key(path);
            if is_first {
                self.reports.insert(path.clone(), old.remove(path).flatten());
            }
            is_first
        });
        self.paths = paths;
        self.has_news = true;
        self.has_new_paths = true;
    }

    pub(crate) fn handle_report(&mut self, path: PathBuf, report: Report) {
        if let Some(last) = self.reports.get_mut(&path) {
            self.has_news = true;
            self.has_new_paths |= !last.as_ref().is_some_and(|last| report.has_paths_of(last));
            *last = Some(report);
        }
    }

    /// The paths that have not been reported on.
    pub(crate) fn unscanned(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().filter(|path| self.reports[*path].is_none())
    }

    /// Warns of each path in which a scan has found nothing at all.
    pub(crate) fn warn_of_empty_paths(&self) {
        let is_empty = |report: &Report| report.files.is_empty() && report.skipped.is_empty();
        for path in self.paths.iter().filter(|it| self.reports[*it].as_ref().is_some_and(is_empty))
        {
            log::warn!("{} has no films; if a share belongs there, mount it", path.display());
        }
    }

    /// Whether some file was still being written, as of the last poll.
    pub(crate) fn has_unsettled(&self) -> bool {
        self.has_unsettled
    }

    /// Why some files are out of reach or past a limit, if they are. The text is whole by itself.
    pub(crate) fn trouble(&self) -> Option<&str> {
        let mut reports = self.paths.iter().flat_map(|path| &self.reports[path]);
        reports.find_map(|report| report.trouble.as_deref()).or(self.excess.as_deref())
    }

    /// Every name, with its files as they last settled.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &Source)> {
        self.titles.iter().filter_map(|title| Some((&*title.name, title.settled.as_deref()?)))
    }

    /// One of them.
    pub(crate) fn get(&self, name: &str) -> Option<&Source> {
        titles::find(&self.titles, name)?.settled.as_deref()
    }

    /// What the reports have changed.
    pub(crate) fn poll(&mut self) -> Changes {
        let mut changes = Changes::default();
        if !std::mem::take(&mut self.has_news) {
            return changes;
        }
        let reports: Vec<_> = self.paths.iter().flat_map(|path| &self.reports[path]).collect();
        if std::mem::take(&mut self.has_new_paths) {
            let mut titles;
            (titles, self.unnamed) = name_titles(&reports);
            self.excess = limits::enforce(&mut titles, &self.titles);
            let old = std::mem::replace(&mut self.titles, titles);
            for Title { name, settled, .. } in titles::carry_over(old, &mut self.titles) {
                changes.withdrawn.push(name.to_string());
                if let Some(source) = settled {
                    self.moves.handle_gone(source);
                }
            }
        }
        self.has_unsettled = false;
        for title in &mut self.titles {
            let file = title.file(&reports);
            self.has_unsettled |= !file.is_settled;
            if title.settled.take_if(|known| known.size() != file.source.size()).is_some() {
                changes.withdrawn.push(title.name.to_string());
            }
            if file.is_settled && !title.has_settled_as(&file.source) {
                let is_same = |known: &Arc<Source>| file.source.is_written_as(known);
                let is_same = title.settled.as_ref().is_some_and(is_same);
                let change = match self.moves.take_old_path(&file.source) {
                    Some(path) => Change::Moved(path),
                    None if is_same => Change::Attributes,
                    None => Change::Written,
                };
                changes.settled.push((title.name.to_string(), change));
                title.settle_as(&file.source);
            }
        }
        if !self.has_unsettled {
            self.moves = Moves::default();
        }
        let skipped = reports.iter().flat_map(|report| &report.skipped).chain(&self.unnamed);
        let skipped: BTreeMap<_, _> =
            skipped.map(|(path, why)| (path.clone(), why.clone())).collect();
        let news = skipped.iter().filter(|(path, why)| self.skipped.get(*path) != Some(why));
        changes.skipped = news.map(|(path, why)| (path.clone(), why.clone())).collect();
        self.skipped = skipped;
        changes
    }
}

/// Says why a file is not on the air.
pub(crate) fn skip(path: &Path, why: impl std::fmt::Display) {
    log::warn!("skipping {}: {why:#}", path.display());
}
