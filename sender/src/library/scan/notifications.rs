//! The kernel's notifications of changes below the paths of one scanning thread.
//!
//! Notifications only say where to scan. None comes for a change to a link's target, through another hard link, or by
//! another client of a network mount, so full scans are still needed.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use notify::event::ModifyKind::{Data, Metadata};
use notify::{
    Config, ErrorKind, Event, EventKind, EventKindMask, PathOp, RecommendedWatcher, Watcher,
    WatcherKind,
};
use parking_lot::Mutex;

use super::path_map::PathMap;
use super::root::ScanRoot;
use crate::state::FileId;

/// More changed paths than this in one tick cause a full scan. It is Linux's default `fs.inotify.max_queued_events`.
const MAX_CHANGED_PATHS: usize = 16_384;
/// Watches are set in batches of this many, each of which is one round trip to notify's thread.
const BATCH: usize = 256;

/// The events that notify's thread has received since the last tick.
#[derive(Debug, Default)]
struct PendingEvents {
    /// Paths whose bytes or attributes have changed.
    changed: BTreeSet<PathBuf>,
    /// Paths that were made, removed, renamed or unmounted. A watch at or below one may have ended.
    replaced: BTreeSet<PathBuf>,
    /// Whether events were lost.
    has_overflowed: bool,
}

impl PendingEvents {
    fn handle_event(&mut self, event: notify::Result<Event>) {
        match event {
            _ if self.has_overflowed => {}
            Ok(Event { kind: EventKind::Access(_), .. }) => {}
            Ok(event) if !event.need_rescan() => {
                let is_in_place = matches!(event.kind, EventKind::Modify(Data(_) | Metadata(_)));
                let paths = if is_in_place { &mut self.changed } else { &mut self.replaced };
                paths.extend(event.paths);
                self.has_overflowed = self.changed.len() + self.replaced.len() > MAX_CHANGED_PATHS;
            }
            _ => self.has_overflowed = true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum WatchState {
    /// The watch was set on the folder with this inode.
    On(Option<FileId>),
    /// The watch may have ended. The inode cannot tell, since a folder that replaces another often reuses its inode.
    InDoubt,
}

/// On each tick call `collect`. Then, for each path, call `changed_paths` before its scan and `update_watches` after.
#[derive(Default)]
pub(super) struct Notifications {
    /// Started with the first watch. Its thread blocks on a mount that hangs, so each scanning thread has its own.
    watcher: Option<RecommendedWatcher>,
    events: Arc<Mutex<PendingEvents>>,
    watches: PathMap<WatchState>,
    /// The folders whose watches were set after their last scan, so that a change in between may have been missed.
    newly_watched: BTreeSet<PathBuf>,
    /// The paths to scan in this tick.
    to_scan: BTreeSet<PathBuf>,
    has_overflowed: bool,
}

impl Notifications {
    /// Takes the events that have come since the last call.
    pub(super) fn collect(&mut self) {
        let PendingEvents { changed, mut replaced, has_overflowed } =
            std::mem::take(&mut *self.events.lock());
        let doubtful: Vec<_> = if has_overflowed {
            self.watches.iter().map(|(path, _)| path.to_owned()).collect()
        } else {
            let watches = replaced.iter().flat_map(|path| self.watches.within(path));
            watches.map(|(path, _)| path.to_owned()).collect()
        };
        for path in doubtful {
            self.watches.insert(&path, WatchState::InDoubt);
        }
        self.has_overflowed = has_overflowed;
        self.to_scan = changed;
        self.to_scan.append(&mut replaced);
        self.to_scan.append(&mut self.newly_watched);
    }

    /// The paths at and below `root` that may have changed, spelled as a scan spells them.
    pub(super) fn changed_paths(&self, root: &Path) -> Vec<PathBuf> {
        if self.has_overflowed || self.to_scan.contains(root) {
            return vec![root.to_owned()];
        }
        let later = self.to_scan.range::<Path, _>((Included(root), Unbounded));
        later.map_while(|path| Some(root.join(path.strip_prefix(root).ok()?))).collect()
    }

    /// Watches just the folders in `subtrees` that scans of `root` have entered. Returns whether all are watched.
    pub(super) fn update_watches(
        &mut self,
        root: &ScanRoot,
        subtrees: &[PathBuf],
        progress: &dyn Fn(),
    ) -> bool {
        let is_recursive = match RecommendedWatcher::kind() {
            // inotify needs a watch for each folder anyway, and setting them singly spares the excluded folders.
            WatcherKind::Inotify => false,
            WatcherKind::Fsevent | WatcherKind::ReadDirectoryChangesWatcher => true,
            // kqueue holds every file open.
            _ => return false,
        };
        let watches = subtrees.iter().flat_map(|subtree| self.watches.within(subtree));
        let gone = watches.filter(|(path, _)| root.folders.get(path).is_none());
        let gone: Vec<_> = gone.map(|(path, _)| path.to_owned()).collect();
        for batch in gone.chunks(BATCH) {
            for path in batch {
                self.watches.remove(path);
            }
            // Failures are ignored: the watch of a deleted folder has already ended.
            self.apply(batch.iter().map(PathOp::unwatch).collect());
            progress();
        }

        let entered = subtrees.iter().flat_map(|subtree| root.folders.within(subtree));
        let wanted = entered.filter(|(path, _)| !is_recursive || *path == root.path);
        let is_watched = |path, id| self.watches.get(path) == Some(&WatchState::On(id));
        let unwatched: Vec<_> = wanted.filter(|(path, id)| !is_watched(*path, **id)).collect();
        let watch =
            if is_recursive { PathOp::watch_recursive } else { PathOp::watch_non_recursive };
        let mut is_complete = true;
        for batch in unwatched.chunks(BATCH) {
            if !self.start() {
                return false;
            }
            let BatchResult { failed, is_at_limit } =
                self.apply(batch.iter().map(|(path, _)| watch(path.to_path_buf())).collect());
            for (path, id) in batch.iter().filter(|(path, _)| !failed.contains(*path)) {
                self.watches.insert(path, WatchState::On(**id));
                if !path.ancestors().any(|folder| self.newly_watched.contains(folder)) {
                    self.newly_watched.insert(path.to_path_buf());
                }
            }
            if is_at_limit {
                warn_once("there are too many folders to watch", "fs.inotify.max_user_watches");
                return false;
            }
            is_complete &= failed.is_empty();
            progress();
        }
        is_complete
    }

    /// Starts the watcher if it is not running. Returns false if it cannot be started.
    fn start(&mut self) -> bool {
        /// inotify_init(2) gives EMFILE for either limit.
        const LIMITS: &str = "fs.inotify.max_user_instances or `ulimit -n`";
        if self.watcher.is_none() {
            let events = Arc::clone(&self.events);
            // With this mask, the kernel queues no event when a file is only opened or read.
            let config = Config::default().with_event_kinds(EventKindMask::CORE);
            match RecommendedWatcher::new(move |event| events.lock().handle_event(event), config) {
                Ok(watcher) => self.watcher = Some(watcher),
                Err(error) => warn_once(&format!("cannot watch the library: {error}"), LIMITS),
            }
        }
        self.watcher.is_some()
    }

    /// Adds or removes watches. It carries on after a path that fails, unless the kernel's limit has been reached.
    fn apply(&mut self, mut ops: Vec<PathOp>) -> BatchResult {
        let mut result = BatchResult::default();
        while let Some(watcher) = &mut self.watcher
            && let Err(error) = watcher.update_paths(ops)
        {
            result.is_at_limit = matches!(error.source.kind, ErrorKind::MaxFilesWatch);
            let is_final = result.is_at_limit || error.origin.is_none();
            result.failed.extend(error.origin.map(PathOp::into_path));
            ops = error.remaining;
            if is_final {
                result.failed.extend(ops.into_iter().map(PathOp::into_path));
                break;
            }
        }
        result
    }
}

#[derive(Default)]
struct BatchResult {
    failed: BTreeSet<PathBuf>,
    /// Whether the kernel's limit on watches has been reached.
    is_at_limit: bool,
}

fn warn_once(problem: &str, linux_limit: &str) {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        let remedy = format!("; raise {linux_limit}");
        let remedy = if cfg!(target_os = "linux") { &remedy } else { "" };
        log::warn!("{problem}, so changes are found by slower scans{remedy}");
    });
}

#[cfg(test)]
mod tests {
    use notify::event::{AccessKind, CreateKind, Flag};

    use super::*;

    fn changed_after(events: impl IntoIterator<Item = Event>) -> Vec<PathBuf> {
        let mut notifications = Notifications::default();
        for event in events {
            let mut pending = notifications.events.lock();
            pending.handle_event(Ok(event));
            assert!(pending.replaced.len() <= MAX_CHANGED_PATHS + 1);
        }
        notifications.collect();
        notifications.changed_paths(Path::new("films"))
    }

    fn made(path: &str) -> Event {
        Event::new(EventKind::Create(CreateKind::File)).add_path(path.into())
    }

    #[test]
    fn a_read_causes_no_scan_and_a_flood_or_a_lost_event_causes_a_full_one() {
        let read = Event::new(EventKind::Access(AccessKind::Read)).add_path("films/b".into());
        let events = [made("films/a"), read, made("films2/c")];
        assert_eq!(changed_after(events), [Path::new("films/a")]);
        let flood = (0..2 * MAX_CHANGED_PATHS).map(|number| made(&format!("films/{number}")));
        assert_eq!(changed_after(flood), [Path::new("films")]);
        let lost = Event::new(EventKind::Other).set_flag(Flag::Rescan);
        assert_eq!(changed_after([lost]), [Path::new("films")]);
    }
}
