//! One of the operator's paths from look to look: which files it has, and which are out of reach.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::exclude::Exclusions;
use super::found::{Content, Found, Phase};
use super::mount::{are_local, is_mounted};
use super::path_map::PathMap;
use super::report::{File, Report};
use super::scan::{Scan, Seen, Source};
use super::{MAX_FILES, UNSETTLED, is_side_file};
use crate::container::may_be_film;
use crate::state::{Device, FileId};

/// With more unsettled files than this, as after `chmod -R`, a look is a full scan. That reads each folder
/// once, where a look at one file resolves every part of its path.
const MAX_UNSETTLED: usize = 16_384;

/// The circumstances of a look.
pub(super) struct Look<'a> {
    pub(super) now: Moment,
    pub(super) exclusions: &'a Exclusions,
    /// A file that cannot be looked at keeps its place, except that with this the files of a mount that is
    /// no longer there are gone.
    pub(super) forgets_lost_mounts: bool,
    /// Called after each system call that may hang.
    pub(super) progress: &'a dyn Fn(),
}

pub(super) struct Root {
    pub(super) path: PathBuf,
    /// The most entries that a scan takes in, and that each map here holds.
    pub(super) room: usize,
    files: PathMap<Found>,
    /// Those that were entered.
    pub(super) folders: PathMap<Option<FileId>>,
    /// Each story's own file, whether or not it could be used.
    stories: PathMap<()>,
    skipped: PathMap<String>,
    /// The files that could not be looked at, and why.
    out_of_reach: PathMap<Arc<str>>,
    /// The files that were unsettled at the last look.
    unsettled: Vec<Arc<Source>>,
    /// The settled files with [`Content::Unread`].
    unread: Vec<Arc<Source>>,
    looks: u64,
    /// When the last full scan began.
    scanned_at: Moment,
    /// Whether `room` has run out since the last full scan began.
    is_full: bool,
    is_local: bool,
    has_news: bool,
}

impl Root {
    pub(super) fn new(path: PathBuf) -> Self {
        Self {
            path,
            room: MAX_FILES,
            files: PathMap::default(),
            folders: PathMap::default(),
            stories: PathMap::default(),
            skipped: PathMap::default(),
            out_of_reach: PathMap::default(),
            unsettled: Vec::new(),
            unread: Vec::new(),
            looks: 0,
            scanned_at: Moment::ZERO,
            is_full: false,
            is_local: false,
            has_news: false,
        }
    }

    /// Whether it is a folder with all of its files within reach, and on this machine's own disks.
    pub(super) fn is_local_folder(&self) -> bool {
        self.is_local && self.folders.len() > 0 && self.out_of_reach.len() == 0
    }

    /// Whether it has a file that may be a title.
    pub(super) fn has_candidates(&self) -> bool {
        self.files.iter().any(|(_, found)| found.content == Content::Candidate)
    }

    /// Looks at all of it.
    pub(super) fn scan(&mut self, look: &Look<'_>) {
        let top = self.path.clone();
        self.scan_within(&[top], look);
    }

    /// Looks at and below the `named` paths, at the files that have not settled, and at the stories that may
    /// use any of those. Returns the paths at which it began.
    pub(super) fn look_at(&mut self, named: &[PathBuf], look: &Look<'_>) -> Vec<PathBuf> {
        let tops = if self.unsettled.len() > MAX_UNSETTLED || named.contains(&self.path) {
            vec![self.path.clone()]
        } else {
            self.tops(named, look.progress)
        };
        if !tops.is_empty() {
            self.scan_within(&tops, look);
        }
        tops
    }

    /// Where to begin, so that each path is looked at once and only as a full scan would reach it.
    fn tops(&self, named: &[PathBuf], progress: &dyn Fn()) -> Vec<PathBuf> {
        let mut checked = HashMap::new();
        // A folder on the way may be new, left out, or replaced since it was entered.
        let mut top_for = |path: &Path| {
            let mut top = path;
            while let Some(folder) = top.parent().filter(|it| it.starts_with(&self.path)) {
                let folder = if folder == self.path { &self.path } else { folder };
                let is_as_entered = || {
                    progress();
                    let is_same = |id| folder.metadata().is_ok_and(|it| FileId::of(&it) == id);
                    self.folders.get(folder).copied().is_some_and(is_same)
                };
                if *checked.entry(folder.to_owned()).or_insert_with(is_as_entered) {
                    return top.to_owned();
                }
                top = folder;
            }
            self.path.clone()
        };
        let unsettled = self.unsettled.iter().map(|source| source.path());
        let mut tops: BTreeSet<_> =
            named.iter().map(PathBuf::as_path).chain(unsettled).map(&mut top_for).collect();
        if !tops.is_empty() {
            let stories = self.stories.iter().filter(|(story, ())| self.may_use(story, &tops));
            let stories: Vec<_> = stories.map(|(story, ())| top_for(story)).collect();
            tops.extend(stories);
        }
        let mut tops = Vec::from_iter(tops);
        tops.dedup_by(|path, earlier| path.starts_with(earlier));
        tops
    }

    /// Whether a story may have a portion at or below one of these paths.
    fn may_use(&self, story: &Path, tops: &BTreeSet<PathBuf>) -> bool {
        if let Some(found) = self.files.get(story).filter(|_| self.skipped.get(story).is_none()) {
            let mut paths = found.source.portions().iter().flat_map(|file| file.path.ancestors());
            return paths.any(|path| tops.contains(path));
        }
        // What a skipped story lacks may appear anywhere in its folder.
        let folder = story.parent().unwrap_or(story);
        let next = tops.range::<Path, _>((Included(folder), Unbounded)).next();
        next.is_some_and(|top| top.starts_with(folder))
    }

    /// `tops` must cover every unsettled file, and none may be below another.
    fn scan_within(&mut self, tops: &[PathBuf], look: &Look<'_>) {
        let scan = Scan::of(&self.path, tops, self.room, look.exclusions, look.progress);
        let (old_trouble, old_skipped) = (self.trouble(), self.skipped_within(tops));
        // What a full scan finds may have happened at any time since the last.
        let mut lag = Duration::ZERO;
        if tops.contains(&self.path) {
            lag = look.now - std::mem::replace(&mut self.scanned_at, look.now);
            self.is_local = are_local(&scan.devices);
            self.is_full = false;
            self.unread.clear();
        }
        for top in tops {
            self.folders.remove_within(top);
            self.stories.remove_within(top);
            self.skipped.remove_within(top);
            self.out_of_reach.remove_within(top);
        }
        self.looks += 1;
        self.unsettled.clear();
        for seen in scan.files {
            self.handle_file(look.now, lag, seen);
        }
        if !scan.is_cut_short {
            self.handle_missing_files(tops, &scan.unread, look);
        }
        let stories = scan.stories.into_iter().map(|path| (path, ()));
        self.is_full |= scan.is_cut_short;
        self.is_full |= !fill(&mut self.folders, self.room, scan.folders);
        self.is_full |= !fill(&mut self.stories, self.room, stories);
        self.is_full |= !fill(&mut self.skipped, self.room, scan.skipped);
        self.is_full |= !fill(&mut self.skipped, self.room, scan.unread);
        self.has_news |= self.trouble() != old_trouble || self.skipped_within(tops) != old_skipped;
    }

    fn skipped_within(&self, tops: &[PathBuf]) -> Vec<(PathBuf, String)> {
        let skipped = tops.iter().flat_map(|top| self.skipped.within(top));
        skipped.map(|(path, why)| (path.to_owned(), why.clone())).collect()
    }

    fn handle_file(&mut self, now: Moment, lag: Duration, seen: Seen) {
        let Seen { name, source, is_candidate } = seen;
        let mut note = |found: &mut Found, mut is_news: bool| {
            found.look = self.looks;
            if is_candidate {
                is_news |= found.content != Content::Candidate;
                found.content = Content::Candidate;
            }
            self.has_news |= is_news && found.content == Content::Candidate;
            if found.phase != Phase::Settled {
                self.unsettled.push(Arc::clone(&found.source));
            } else if found.content == Content::Unread && self.unread.len() < self.room {
                self.unread.push(Arc::clone(&found.source));
            }
        };
        if let Some(found) = self.files.get_mut(source.path()) {
            let is_news = found.update(now, lag, source);
            note(found, is_news);
        } else if self.files.len() < self.room {
            let mut found = Found::new(now, &name, source);
            note(&mut found, true);
            self.files.insert(Arc::clone(&found.source).path(), found);
        } else {
            self.is_full = true;
        }
    }

    /// Each file that this look should have found, and has not, is either gone or out of reach.
    fn handle_missing_files(
        &mut self,
        tops: &[PathBuf],
        unread: &HashMap<PathBuf, String>,
        look: &Look<'_>,
    ) {
        let files = tops.iter().flat_map(|top| self.files.within(top));
        let missing = files.filter(|(_, found)| found.look != self.looks);
        let missing: Vec<_> = missing.map(|(_, found)| Arc::clone(&found.source)).collect();
        let (mut mount_points, mut causes) = (HashMap::new(), HashSet::<Arc<str>>::new());
        for file in missing.iter().map(|source| source.file()) {
            let failure = file.path.ancestors().find_map(|path| unread.get_key_value(path));
            let cause = match failure {
                Some((path, why)) => Some(format!("cannot read {}: {why}", path.display())),
                None if look.forgets_lost_mounts => None,
                None => mount_points
                    .entry((file.path.parent(), file.device()))
                    .or_insert_with(|| lost_mount(&file.path, file.device()?))
                    .as_ref()
                    .map(|point| format!("nothing is mounted at {} any more", point.display())),
            };
            (look.progress)();
            if let Some(cause) = cause {
                let cause = causes.get(&*cause).cloned().unwrap_or_else(|| cause.into());
                causes.insert(Arc::clone(&cause));
                self.out_of_reach.insert(&file.path, cause);
            } else if let Some(found) = self.files.remove(&file.path) {
                self.has_news |= found.content == Content::Candidate;
            }
        }
    }

    /// Reads the first bytes of a settled file with the extension of a poster or a note, to tell whether it is
    /// a film. Returns false if none is left. One that cannot be read is tried again after the next full scan.
    pub(super) fn read_side_file(&mut self) -> bool {
        let Some(source) = self.unread.pop() else { return false };
        let is_waiting =
            |found: &&mut Found| found.content == Content::Unread && found.phase == Phase::Settled;
        if let Some(found) = self.files.get_mut(source.path()).filter(is_waiting)
            && let Ok(is_film) = may_be_film(source.path())
        {
            found.content = if is_film { Content::Candidate } else { Content::Other };
            self.has_news |= is_film;
        }
        true
    }

    fn trouble(&self) -> Option<String> {
        if let Some((_, cause)) = self.out_of_reach.iter().next() {
            return Some(format!("{cause}; its titles wait for it"));
        }
        self.is_full.then(|| {
            format!(
                "{} holds over {} files and folders, so the rest are left out; name the folders \
                 with the films, or use --exclude",
                self.path.display(),
                self.room
            )
        })
    }

    /// Whether anything that the library acts on has changed since the last report.
    pub(super) fn has_news(&self) -> bool {
        self.has_news
    }

    pub(super) fn report(&mut self) -> Report {
        self.has_news = false;
        let skipped = self.skipped.iter().map(|(path, why)| (path.to_owned(), why.clone()));
        let mut report =
            Report { files: Vec::new(), skipped: skipped.collect(), trouble: self.trouble() };
        for (path, found) in self.files.iter().filter(|(_, it)| it.content == Content::Candidate) {
            // Any file is seen changing once, which is no news.
            if matches!(found.phase, Phase::Writing | Phase::Resizing) && !is_side_file(path) {
                report.skipped.entry(path.to_owned()).or_insert_with(|| UNSETTLED.into());
            }
            report.files.push(File {
                name: Arc::clone(&found.name),
                source: Arc::clone(&found.source),
                is_settled: found.phase == Phase::Settled,
            });
        }
        report.number_namesakes();
        report
    }
}

/// Adds entries until the map has `room` of them, and says whether all fitted.
fn fill<V>(
    map: &mut PathMap<V>,
    room: usize,
    entries: impl IntoIterator<Item = (PathBuf, V)>,
) -> bool {
    let mut entries = entries.into_iter();
    for (path, value) in entries.by_ref().take(room.saturating_sub(map.len())) {
        map.insert(&path, value);
    }
    entries.next().is_none()
}

/// Where a file's mount was, if it has gone. That leaves an empty folder of another device above the file, or
/// above where a link on the way to it points.
fn lost_mount(file: &Path, device: Device) -> Option<PathBuf> {
    const MAX_LINKS: usize = 8;
    let follow = |path: &PathBuf| {
        let mut missing = path.ancestors().take_while(|it| !it.exists());
        missing.find_map(|link| Some(link.parent()?.join(link.read_link().ok()?)))
    };
    let target = std::iter::successors(Some(file.to_owned()), follow).take(MAX_LINKS).last()?;
    let (folder, metadata) = target.ancestors().find_map(|it| Some((it, it.metadata().ok()?)))?;
    let is_empty = || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    (FileId::of(&metadata)?.device != device && is_empty() && !is_mounted(device))
        .then(|| folder.to_owned())
}
