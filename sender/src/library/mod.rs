//! The operator's files: finding them, indexing them, and noticing when they change.

mod exclude;
mod head;
mod index;
mod indexer;
mod mount;
mod names;
mod parity;
mod root;
mod scan;
mod scanners;
mod script;
mod subtitles;
#[cfg(test)]
mod tests;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::Context;
pub(crate) use exclude::{Exclusions, is_side_file};
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::units::Moment;
#[cfg(fuzzing)]
pub(crate) use head::Head;
pub(crate) use index::{Fault, Index};
pub(crate) use indexer::{Effort, Indexer, NotIndexed, Unsettled};
pub(crate) use mount::{Mount, Mounts};
use names::{Films, shorten, subtitle_name};
pub(crate) use parity::Parity;
pub(crate) use root::Report;
use root::{QUIET, Root};
pub(crate) use scan::{Candidate, Source, explain, io_cause};
pub(crate) use scanners::Scanners;
pub use script::Script;
pub(crate) use subtitles::Subtitles;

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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// There was none, or it has been written since.
    Written,
    /// It has the same size and modification time, as after `chmod`.
    Attributes,
}

/// The names of a library's titles, from the reports on all of its paths. It does no I/O, except where said.
#[derive(Default)]
pub(crate) struct Library {
    /// Where two have a file of the same name, the first counts.
    paths: Vec<PathBuf>,
    reports: HashMap<PathBuf, Report>,
    has_news: bool,
    /// Each name's files, as they were when they last settled.
    settled: BTreeMap<String, Source>,
    has_unsettled: bool,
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
                root.look(now, exclusions, true, &|| {});
            }
            library.handle_report(root.path, root.report);
        }
        library
    }

    /// Fails if one of the operator's paths is not there on the disk.
    pub(crate) fn check(paths: &[PathBuf]) -> anyhow::Result<()> {
        paths.iter().try_for_each(|path| {
            path.metadata().map(drop).with_context(|| format!("cannot read {}", path.display()))
        })
    }

    pub(crate) fn set_paths(&mut self, paths: Vec<PathBuf>) {
        self.reports.retain(|path, _| paths.contains(path));
        self.paths = paths;
        self.has_news = true;
    }

    pub(crate) fn handle_report(&mut self, path: PathBuf, report: Report) {
        if self.paths.contains(&path) {
            self.reports.insert(path, report);
            self.has_news = true;
        }
    }

    /// The paths that have not been reported on.
    pub(crate) fn unscanned(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().filter(|path| !self.reports.contains_key(*path))
    }

    /// Whether some file was still being written, as of the last poll.
    pub(crate) fn has_unsettled(&self) -> bool {
        self.has_unsettled
    }

    /// Why some files are out of reach, if they are.
    pub(crate) fn trouble(&self) -> Option<&str> {
        self.paths.iter().find_map(|path| self.reports.get(path)?.trouble.as_deref())
    }

    /// Every name, with its files as they last settled.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &Source)> {
        self.settled.iter().map(|(name, source)| (name.as_str(), source))
    }

    /// One of them.
    pub(crate) fn get(&self, name: &str) -> Option<&Source> {
        self.settled.get(name)
    }

    /// What the reports have changed.
    pub(crate) fn poll(&mut self) -> Changes {
        let mut changes = Changes::default();
        if !std::mem::take(&mut self.has_news) {
            return changes;
        }
        let mut skipped = BTreeMap::new();
        let files = self.name_titles(&mut skipped);
        let is_gone = |name: &String, known: &mut Source| {
            files.get(name).is_none_or(|(source, _)| source.size() != known.size())
        };
        changes.withdrawn = self.settled.extract_if(.., is_gone).map(|(name, _)| name).collect();
        self.has_unsettled = files.values().any(|(_, is_settled)| !is_settled);
        for (name, (source, is_settled)) in files {
            let known = self.settled.get(&name);
            if is_settled && known != Some(&source) {
                let is_same = known.is_some_and(|known| source.is_written_as(known));
                let change = if is_same { Change::Attributes } else { Change::Written };
                changes.settled.push((name.clone(), change));
                self.settled.insert(name, source);
            }
        }
        let news = skipped.iter().filter(|(path, why)| self.skipped.get(*path) != Some(why));
        changes.skipped = news.map(|(path, why)| (path.clone(), why.clone())).collect();
        self.skipped = skipped;
        changes
    }

    /// The files of all paths by the names of their titles, and whether each has settled.
    fn name_titles(
        &self,
        skipped: &mut BTreeMap<PathBuf, String>,
    ) -> BTreeMap<String, (Source, bool)> {
        let mut seen = HashSet::new();
        let paths = self.paths.iter().filter(|path| seen.insert(*path));
        let reports: Vec<_> = paths.filter_map(|path| self.reports.get(path)).collect();
        let found = || reports.iter().flat_map(|report| &report.files);
        // A story's portions are not titles of their own.
        let portions: HashSet<&Path> =
            found().flat_map(|(_, it)| it.source.portions()).map(|file| &*file.path).collect();
        let found = || found().filter(|(_, it)| !portions.contains(it.source.path()));
        let mut films = Films::default();
        for (name, it) in found() {
            if matches!(it.source, Source::Film(_)) && !is_side_file(it.source.path()) {
                films.add(name);
            }
        }

        skipped.extend(reports.iter().flat_map(|report| report.skipped.clone()));
        let mut files = BTreeMap::<_, (Source, _)>::new();
        for (name, it) in found() {
            let why = match name_title(name, &it.source, &films) {
                Err(why) => why,
                Ok((name, source)) => match files.entry(name) {
                    Entry::Occupied(other) => {
                        format!("{} has the same name; rename one", other.get().0.path().display())
                    }
                    Entry::Vacant(place) => {
                        place.insert((source, it.is_settled));
                        continue;
                    }
                },
            };
            if !is_side_file(it.source.path()) {
                skipped.insert(it.source.path().to_owned(), why);
            }
        }
        files
    }
}

/// The title's name for the file with this path. Subtitles are named for their film.
fn name_title(path: &str, source: &Source, films: &Films<'_>) -> Result<(String, Source), String> {
    let Source::Subtitles(file, _) = source else {
        return Ok((shorten(path.into()), source.clone()));
    };
    let (film, label) = films
        .owner_of(path)
        .ok_or("no film beside it has its name; call it FILM.srt or FILM.en.srt")?;
    let film = shorten(film.into());
    let name = subtitle_name(&film, &label, path);
    if name.len() > Listing::MAX_NAME {
        return Err(format!("its name is over {} bytes; shorten it", Listing::MAX_NAME));
    }
    Ok((name, Source::Subtitles(file.clone(), film)))
}

/// Says why a file is not on the air.
pub(crate) fn skip(path: &Path, why: impl std::fmt::Display) {
    log::warn!("skipping {}: {why:#}", path.display());
}
