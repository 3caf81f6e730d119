//! The state of one of the operator's paths between scans: which files it has, and which are unreachable.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::path_map::PathMap;
use super::report::{ReportedFile, ScanReport};
use super::settling::Candidacy::{MaybeTitle, NotAFilm, Unread};
use super::settling::SettlePhase::{Resizing, Settled, Writing};
use super::settling::TrackedFile;
use super::walk::{ScanEnv, Walked, WalkedFile, walk};
use crate::container::may_be_film;
use crate::library::errors::UNSETTLED;
use crate::library::mount::{are_local, is_mounted};
use crate::library::{MAX_TITLES, TitleSource, is_side_file};
use crate::state::{Device, FileId};

/// A scan stops after this many files and folders, so that a scan of `/` takes bounded memory. That allows each title
/// a subtitle track, a poster, a note and two folders.
const MAX_FILES: usize = 6 * MAX_TITLES;
/// With more unsettled files than this, as after `chmod -R`, a full scan replaces the partial one. A full scan reads
/// each folder once, while a partial scan resolves the whole path of each file.
const MAX_UNSETTLED: usize = 16_384;

#[derive(Default)]
pub(super) struct ScanRoot {
    pub(super) path: PathBuf,
    /// The most entries that a scan records, and that each of the maps below holds.
    pub(super) max_entries: usize,
    files: PathMap<TrackedFile>,
    /// The folders that scans have entered.
    pub(super) folders: PathMap<Option<FileId>>,
    /// Every story file, whether or not it is valid.
    stories: PathMap<()>,
    skipped: PathMap<String>,
    /// Known files that the last scan could not reach, each with the reason. Their titles are not withdrawn.
    unreachable: PathMap<Arc<str>>,
    /// The files that were unsettled at the last scan.
    unsettled: Vec<Arc<TitleSource>>,
    /// The settled side files whose first bytes are yet to be read.
    unread: Vec<Arc<TitleSource>>,
    scan_count: u64,
    /// When the last full scan began.
    scanned_at: Moment,
    /// Whether `max_entries` has been exceeded since the last full scan began.
    is_over_limit: bool,
    is_local: bool,
    /// Whether anything that the library acts on has changed since the last [`Self::report`].
    pub(super) needs_report: bool,
}

impl ScanRoot {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, max_entries: MAX_FILES, ..Self::default() }
    }

    /// Whether the path is a folder on local disks, with all files reachable. Only then are notifications relied on.
    pub(super) fn is_local_folder(&self) -> bool {
        self.is_local && self.folders.len() > 0 && self.unreachable.len() == 0
    }

    /// Whether any file may be a title.
    pub(super) fn has_candidates(&self) -> bool {
        self.files.iter().any(|(_, tracked)| tracked.candidacy == MaybeTitle)
    }

    pub(super) fn scan_all(&mut self, env: &ScanEnv<'_>) {
        let root = self.path.clone();
        self.scan_within(&[root], env);
    }

    /// A partial scan: of the `changed` paths and all below them, of the unsettled files, and of the stories that may
    /// use any of those. Returns the subtrees that it scanned.
    pub(super) fn scan_changed(&mut self, changed: &[PathBuf], env: &ScanEnv<'_>) -> Vec<PathBuf> {
        let subtrees = if self.unsettled.len() > MAX_UNSETTLED || changed.contains(&self.path) {
            vec![self.path.clone()]
        } else {
            self.subtrees_for(changed, env.progress)
        };
        if !subtrees.is_empty() {
            self.scan_within(&subtrees, env);
        }
        subtrees
    }

    /// The subtrees for a partial scan. They cover each path once, and only paths that a full scan would reach.
    fn subtrees_for(&self, changed: &[PathBuf], progress: &dyn Fn()) -> Vec<PathBuf> {
        let mut checked = HashMap::new();
        // A path's parent may be new, excluded or replaced, so climb until the parent is a folder that a scan entered.
        let mut subtree_for = |path: &Path| {
            let mut subtree = path;
            while let Some(folder) = subtree.parent().filter(|it| it.starts_with(&self.path)) {
                let folder = if folder == self.path { &self.path } else { folder };
                let is_as_entered = || {
                    progress();
                    let is_same = |id| folder.metadata().is_ok_and(|it| FileId::of(&it) == id);
                    self.folders.get(folder).copied().is_some_and(is_same)
                };
                if *checked.entry(folder.to_owned()).or_insert_with(is_as_entered) {
                    return subtree.to_owned();
                }
                subtree = folder;
            }
            self.path.clone()
        };
        let unsettled = self.unsettled.iter().map(|source| source.path());
        let mut subtrees: BTreeSet<_> =
            changed.iter().map(PathBuf::as_path).chain(unsettled).map(&mut subtree_for).collect();
        if !subtrees.is_empty() {
            let stories = self.stories.iter().filter(|(story, ())| self.may_use(story, &subtrees));
            let stories: Vec<_> = stories.map(|(story, ())| subtree_for(story)).collect();
            subtrees.extend(stories);
        }
        let mut subtrees = Vec::from_iter(subtrees);
        subtrees.dedup_by(|path, earlier| path.starts_with(earlier));
        subtrees
    }

    /// Whether the story file `story` may have a portion in one of `subtrees`.
    fn may_use(&self, story: &Path, subtrees: &BTreeSet<PathBuf>) -> bool {
        if let Some(tracked) = self.files.get(story)
            && self.skipped.get(story).is_none()
        {
            let mut paths = tracked.source.portions().iter().flat_map(|file| file.path.ancestors());
            return paths.any(|path| subtrees.contains(path));
        }
        // A skipped story may lack a portion, which could appear anywhere in the story's folder.
        let folder = story.parent().unwrap_or(story);
        let next = subtrees.range::<Path, _>((Included(folder), Unbounded)).next();
        next.is_some_and(|subtree| subtree.starts_with(folder))
    }

    /// `subtrees` must cover every unsettled file, and none of them may be below another.
    fn scan_within(&mut self, subtrees: &[PathBuf], env: &ScanEnv<'_>) {
        let mut scan = walk(&self.path, subtrees, self.max_entries, env);
        let old_trouble = self.trouble();
        let old_skipped = self.skipped_within(subtrees);
        // A change that a full scan finds may have happened at any time since the previous full scan.
        let mut lag = Duration::ZERO;
        if subtrees.contains(&self.path) {
            lag = env.now - self.scanned_at;
            self.scanned_at = env.now;
            self.is_local = are_local(&scan.devices);
            self.is_over_limit = false;
            self.unread.clear();
        }
        for subtree in subtrees {
            self.folders.remove_within(subtree);
            self.stories.remove_within(subtree);
            self.skipped.remove_within(subtree);
            self.unreachable.remove_within(subtree);
        }
        self.scan_count += 1;
        self.unsettled.clear();
        for file in std::mem::take(&mut scan.files) {
            self.handle_file(env.now, lag, file);
        }
        if !scan.is_cut_short {
            self.handle_missing_files(subtrees, &scan, env);
        }
        let stories = scan.stories.into_iter().map(|path| (path, ()));
        self.is_over_limit |= scan.is_cut_short;
        self.is_over_limit |= !self.folders.fill(self.max_entries, scan.folders);
        self.is_over_limit |= !self.stories.fill(self.max_entries, stories);
        self.is_over_limit |= !self.skipped.fill(self.max_entries, scan.skipped);
        self.is_over_limit |= !self.skipped.fill(self.max_entries, scan.unreadable);
        self.needs_report |=
            self.trouble() != old_trouble || self.skipped_within(subtrees) != old_skipped;
    }

    fn skipped_within(&self, subtrees: &[PathBuf]) -> Vec<(PathBuf, String)> {
        let skipped = subtrees.iter().flat_map(|subtree| self.skipped.within(subtree));
        skipped.map(|(path, why)| (path.to_owned(), why.clone())).collect()
    }

    fn handle_file(&mut self, now: Moment, lag: Duration, file: WalkedFile) {
        let WalkedFile { name, source, is_candidate } = file;
        let mut note = |tracked: &mut TrackedFile, mut needs_report: bool| {
            tracked.last_scan = self.scan_count;
            if is_candidate {
                needs_report |= tracked.candidacy != MaybeTitle;
                tracked.candidacy = MaybeTitle;
            }
            self.needs_report |= needs_report && tracked.candidacy == MaybeTitle;
            if tracked.phase != Settled {
                self.unsettled.push(Arc::clone(&tracked.source));
            } else if tracked.candidacy == Unread && self.unread.len() < self.max_entries {
                self.unread.push(Arc::clone(&tracked.source));
            }
        };
        if let Some(tracked) = self.files.get_mut(source.path()) {
            let needs_report = tracked.update(now, lag, source);
            note(tracked, needs_report);
        } else if self.files.len() < self.max_entries {
            let mut tracked = TrackedFile::new(now, &name, source);
            note(&mut tracked, true);
            self.files.insert(Arc::clone(&tracked.source).path(), tracked);
        } else {
            self.is_over_limit = true;
        }
    }

    /// Handles the known files in `subtrees` that this scan did not find. Each is either gone or unreachable.
    fn handle_missing_files(&mut self, subtrees: &[PathBuf], scan: &Walked, env: &ScanEnv<'_>) {
        let files = subtrees.iter().flat_map(|subtree| self.files.within(subtree));
        let missing = files.filter(|(_, tracked)| tracked.last_scan != self.scan_count);
        let missing: Vec<_> = missing.map(|(_, tracked)| Arc::clone(&tracked.source)).collect();
        let mut mount_points = HashMap::new();
        // Files with the same cause share one copy of its text.
        let mut causes = HashSet::<Arc<str>>::new();
        for file in missing.iter().map(|source| source.file()) {
            let failure = file.path.ancestors().find_map(|it| scan.unreadable.get_key_value(it));
            let cause = match failure {
                Some((path, why)) => Some(format!("cannot read {}: {why}", path.display())),
                None if env.forgets_lost_mounts => None,
                None => {
                    let entry = mount_points.entry((file.path.parent(), file.device()));
                    let point = entry.or_insert_with(|| lost_mount(&file.path, file.device()?));
                    let point = point.as_deref().map(Path::display);
                    point.map(|point| format!("nothing is mounted at {point} any more"))
                }
            };
            (env.progress)();
            if let Some(cause) = cause {
                let cause = causes.get(&*cause).cloned().unwrap_or_else(|| cause.into());
                causes.insert(Arc::clone(&cause));
                self.unreachable.insert(&file.path, cause);
            } else if let Some(tracked) = self.files.remove(&file.path) {
                self.needs_report |= tracked.candidacy == MaybeTitle;
            }
        }
    }

    /// Reads the first bytes of one settled side file, to tell whether it is a film. Returns false if none was left to
    /// read. A file that cannot be read is tried again after the next full scan.
    pub(super) fn read_side_file(&mut self) -> bool {
        let Some(source) = self.unread.pop() else { return false };
        if let Some(tracked) = self.files.get_mut(source.path())
            && tracked.candidacy == Unread
            && tracked.phase == Settled
            && let Ok(is_film) = may_be_film(source.path())
        {
            tracked.candidacy = if is_film { MaybeTitle } else { NotAFilm };
            self.needs_report |= is_film;
        }
        true
    }

    fn trouble(&self) -> Option<String> {
        if let Some((_, cause)) = self.unreachable.iter().next() {
            return Some(format!("{cause}; its titles wait for it"));
        }
        if !self.is_over_limit {
            return None;
        }
        let Self { path, max_entries, .. } = self;
        Some(format!(
            "{} holds over {max_entries} files and folders, so the rest are left out; name the folders \
             with the films, or use --exclude",
            path.display()
        ))
    }

    pub(super) fn report(&mut self) -> ScanReport {
        self.needs_report = false;
        let skipped = self.skipped.iter().map(|(path, why)| (path.to_owned(), why.clone()));
        let trouble = self.trouble();
        let mut report = ScanReport { files: Vec::new(), skipped: skipped.collect(), trouble };
        for (path, tracked) in self.files.iter().filter(|(_, it)| it.candidacy == MaybeTitle) {
            // Every new file is in `Changed` for one scan, so only the later phases cause a warning.
            if matches!(tracked.phase, Writing | Resizing) && !is_side_file(path) {
                report.skipped.entry(path.to_owned()).or_insert_with(|| UNSETTLED.into());
            }
            report.files.push(ReportedFile {
                name: Arc::clone(&tracked.name),
                source: Arc::clone(&tracked.source),
                is_settled: tracked.phase == Settled,
            });
        }
        report.number_duplicate_names();
        report
    }
}

/// The former mount point of `device`, if `file` is missing because that was unmounted. The sign is an empty folder of
/// another device above the file, or above the target of a dangling link on the way to the file.
fn lost_mount(file: &Path, device: Device) -> Option<PathBuf> {
    const MAX_LINKS: usize = 8;
    let follow = |path: &PathBuf| {
        let mut missing = path.ancestors().take_while(|it| !it.exists());
        missing.find_map(|link| Some(link.parent()?.join(link.read_link().ok()?)))
    };
    let target = std::iter::successors(Some(file.to_owned()), follow).take(MAX_LINKS).last()?;
    let (folder, metadata) = target.ancestors().find_map(|it| Some((it, it.metadata().ok()?)))?;
    let is_empty = || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    let is_lost = FileId::of(&metadata)?.device != device && is_empty() && !is_mounted(device);
    is_lost.then(|| folder.to_owned())
}
