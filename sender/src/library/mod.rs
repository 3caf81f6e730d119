//! The operator's files: finding them, naming them, indexing them, and noticing when they change.
//!
//! [`Scanners`] send reports of what is on the disks. [`Library`] turns the reports into named titles, and says which
//! have changed. An [`Indexer`] then gives each file its [`Index`], through which its frames are read.
//!
//! A file has *settled* once it has stopped changing. A *side file* has the extension of a poster or a note.

mod errors;
mod index;
mod mount;
mod names;
mod path_probe;
mod scan;
mod source;
mod story_file;
mod subtitles;
mod titles;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::Duration;

pub(crate) use errors::{explain, io_cause, log_skipped};
#[cfg(test)]
pub(crate) use index::tests::TestFilm;
pub(crate) use index::{
    Effort, Index, IndexFault, IndexHead, Indexer, Material, NotIndexed, Parity, Unsettled,
};
pub(crate) use mount::{Mount, Mounts};
pub(crate) use names::nfc;
pub(crate) use path_probe::probe;
use scan::ScanReport;
pub(crate) use scan::{Exclusions, Scanners};
pub(crate) use source::{Candidate, TitleSource};
pub use story_file::StoryFile;
pub(crate) use subtitles::Subtitles;
use titles::{MovedFilms, NamedTitle, name_titles};

pub(crate) use crate::container::is_side_file;

/// The most films and stories that a library offers.
const MAX_TITLES: usize = 200_000;
/// The most subtitle tracks that a library offers, besides its films and stories.
const MAX_SUBTITLE_TRACKS: usize = 200_000;

/// What has happened to the library since the last poll.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// Names whose files have gone, or are being written to another size.
    pub(crate) withdrawn: Vec<String>,
    /// Names whose files are new or have changed, and have settled.
    pub(crate) settled: Vec<(String, Change)>,
    /// Paths that are newly left out, each with the reason.
    pub(crate) skipped: Vec<(PathBuf, String)>,
}

/// How a settled file differs from the file that last had its title's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// The name is new, or the file has been written to.
    Written,
    /// The size and modification time are the same, as after `chmod`.
    Attributes,
    /// The file was moved from this path, and has the same size and modification time.
    Moved(PathBuf),
}

/// A library's titles by name, made from the scan reports of its paths. Only `scan` and `check` touch the disks.
#[derive(Default)]
pub(crate) struct Library {
    /// The operator's paths, without repeats. If two have a file of the same name, the earlier path wins.
    paths: Vec<PathBuf>,
    /// The latest report of each path, or `None` before its first.
    reports: HashMap<PathBuf, Option<ScanReport>>,
    needs_poll: bool,
    /// Whether files have come or gone since `titles` was built, so that its positions in the reports are stale.
    has_new_paths: bool,
    /// Sorted by name.
    titles: Vec<NamedTitle>,
    /// Whether some file was still being written, as of the last poll.
    pub(crate) has_unsettled: bool,
    /// Kept until all files have settled, since a moved file settles one scan after its old path has gone.
    moves: MovedFilms,
    /// The files that could not be given a name, and why.
    unnamed: BTreeMap<PathBuf, String>,
    /// The warning about titles that are left out for being past a limit.
    excess: Option<String>,
    /// The paths that earlier polls returned as skipped, so that each is logged once.
    skipped: BTreeMap<PathBuf, String>,
}

impl Library {
    /// Scans the paths on the calling thread, without waiting for files to settle.
    pub(crate) fn scan(paths: &[PathBuf], exclusions: &Exclusions) -> Self {
        let mut library = Self::default();
        library.set_paths(paths.to_vec());
        for path in paths {
            library.handle_report(path.clone(), scan::scan_once(path, exclusions));
        }
        library
    }

    /// Fails if a path cannot be read. A path that gives no answer within a second passes, and is left to its scan.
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
        self.needs_poll = true;
        self.has_new_paths = true;
    }

    pub(crate) fn handle_report(&mut self, path: PathBuf, report: ScanReport) {
        if let Some(last) = self.reports.get_mut(&path) {
            self.needs_poll = true;
            self.has_new_paths |= !last.as_ref().is_some_and(|last| report.has_paths_of(last));
            *last = Some(report);
        }
    }

    /// The paths that have no report yet.
    pub(crate) fn unscanned(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().filter(|path| self.reports[*path].is_none())
    }

    /// Warns of each path in which a scan has found nothing at all.
    pub(crate) fn warn_of_empty_paths(&self) {
        for path in &self.paths {
            let Some(report) = &self.reports[path] else { continue };
            if report.files.is_empty() && report.skipped.is_empty() {
                log::warn!("{} has no films; if a share belongs there, mount it", path.display());
            }
        }
    }

    /// A message for the operator, if some files are unreachable or past a limit.
    pub(crate) fn trouble(&self) -> Option<&str> {
        let mut reports = self.paths.iter().flat_map(|path| &self.reports[path]);
        reports.find_map(|report| report.trouble.as_deref()).or(self.excess.as_deref())
    }

    /// Every title whose files have settled: its name, and its files as they last settled.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &TitleSource)> {
        self.titles.iter().filter_map(|title| Some((&*title.name, title.settled.as_deref()?)))
    }

    /// The files of the title `name`, as they last settled.
    pub(crate) fn get(&self, name: &str) -> Option<&TitleSource> {
        titles::find(&self.titles, name)?.settled.as_deref()
    }

    /// Applies the reports that have come since the last poll, and returns what they changed.
    pub(crate) fn poll(&mut self) -> Changes {
        let mut changes = Changes::default();
        if !self.needs_poll {
            return changes;
        }
        self.needs_poll = false;
        let reports: Vec<_> = self.paths.iter().flat_map(|path| &self.reports[path]).collect();
        if self.has_new_paths {
            self.has_new_paths = false;
            let (mut titles, unnamed) = name_titles(&reports);
            self.unnamed = unnamed;
            self.excess = titles::enforce_limits(&mut titles, &self.titles);
            let old = std::mem::replace(&mut self.titles, titles);
            for NamedTitle { name, settled, .. } in titles::carry_over(old, &mut self.titles) {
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
                let is_same = title.settled.iter().any(|old| file.source.is_written_as(old));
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
            self.moves = MovedFilms::default();
        }
        let skipped = reports.iter().flat_map(|report| report.skipped.clone());
        let skipped: BTreeMap<_, _> = skipped.chain(self.unnamed.clone()).collect();
        let new = skipped.iter().filter(|(path, why)| self.skipped.get(*path) != Some(why));
        changes.skipped = new.map(|(path, why)| (path.clone(), why.clone())).collect();
        self.skipped = skipped;
        changes
    }
}
