//! The kernel's notifications of changes below the paths of one scanning thread.
//!
//! They only say where to look. None comes for a change to a link's target, through another hard link, or
//! by another client of a network mount, so full scans go on.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use notify::event::ModifyKind;
use notify::{
    Config, ErrorKind, Event, EventKind, EventKindMask, PathOp, RecommendedWatcher, Watcher,
    WatcherKind,
};
use parking_lot::Mutex;

use super::path_map::PathMap;
use crate::state::FileId;

/// If more paths than this change between two looks, the next is a full scan. Linux queues as many events
/// (`fs.inotify.max_queued_events`).
const MAX_NAMED: usize = 16_384;
/// Watches are set in batches of this many, each of which is one round trip to notify's thread.
const BATCH: usize = 256;

/// What notify's thread has heard since the last look.
#[derive(Debug, Default)]
struct Heard {
    /// Paths whose bytes or attributes have changed.
    changed: BTreeSet<PathBuf>,
    /// Paths that were made, removed, renamed or unmounted. A watch at or below one may have ended.
    replaced: BTreeSet<PathBuf>,
    /// Whether events were lost.
    has_overflowed: bool,
}

impl Heard {
    fn handle_event(&mut self, event: notify::Result<Event>) {
        match event {
            _ if self.has_overflowed => {}
            Ok(Event { kind: EventKind::Access(_), .. }) => {}
            Ok(event) if !event.need_rescan() => {
                let is_in_place = matches!(
                    event.kind,
                    EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_))
                );
                let paths = if is_in_place { &mut self.changed } else { &mut self.replaced };
                paths.extend(event.paths);
                self.has_overflowed = self.changed.len() + self.replaced.len() > MAX_NAMED;
            }
            _ => self.has_overflowed = true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Watch {
    /// It was set on this folder.
    On(Option<FileId>),
    /// It may have ended. A folder that is made in the place of another often gets the same inode.
    InDoubt,
}

/// Call [`Self::collect`] before each round of looks, and for each path [`Self::named`] before its look and
/// [`Self::follow`] after.
#[derive(Default)]
pub(super) struct Notifications {
    /// It is started with the first watch. Its thread waits for a mount that hangs, so it is not shared.
    watcher: Option<RecommendedWatcher>,
    heard: Arc<Mutex<Heard>>,
    watches: PathMap<Watch>,
    /// The folders whose watches were set after their last look, so that a change may have gone unheard.
    newly_watched: BTreeSet<PathBuf>,
    /// Where this round is to look.
    named: BTreeSet<PathBuf>,
    has_overflowed: bool,
}

impl Notifications {
    /// Takes in what has been heard since the last call.
    pub(super) fn collect(&mut self) {
        let Heard { changed, mut replaced, has_overflowed } =
            std::mem::take(&mut *self.heard.lock());
        let doubtful: Vec<_> = if has_overflowed {
            self.watches.iter().map(|(path, _)| path.to_owned()).collect()
        } else {
            let watches = replaced.iter().flat_map(|path| self.watches.within(path));
            watches.map(|(path, _)| path.to_owned()).collect()
        };
        for path in doubtful {
            self.watches.insert(&path, Watch::InDoubt);
        }
        self.has_overflowed = has_overflowed;
        self.named = changed;
        self.named.append(&mut replaced);
        self.named.append(&mut self.newly_watched);
    }

    /// The paths at and below `root` that may have changed, spelled as a scan spells them.
    pub(super) fn named(&self, root: &Path) -> Vec<PathBuf> {
        if self.has_overflowed || self.named.contains(root) {
            return vec![root.to_owned()];
        }
        let later = self.named.range::<Path, _>((Included(root), Unbounded));
        later.map_while(|path| Some(root.join(path.strip_prefix(root).ok()?))).collect()
    }

    /// Brings the watches at and below `tops` into line with the `folders` that scans of `root` have entered.
    /// Says whether all of those are watched.
    pub(super) fn follow(
        &mut self,
        root: &Path,
        tops: &[PathBuf],
        folders: &PathMap<Option<FileId>>,
        progress: &dyn Fn(),
    ) -> bool {
        let is_recursive = match RecommendedWatcher::kind() {
            // It needs a watch for each folder in any case, and this way those that are left out get none.
            WatcherKind::Inotify => false,
            WatcherKind::Fsevent | WatcherKind::ReadDirectoryChangesWatcher => true,
            // kqueue holds every file open.
            _ => return false,
        };
        let watches = tops.iter().flat_map(|top| self.watches.within(top));
        let gone = watches.filter(|(path, _)| folders.get(path).is_none());
        let gone: Vec<_> = gone.map(|(path, _)| path.to_owned()).collect();
        for batch in gone.chunks(BATCH) {
            batch.iter().for_each(|path| _ = self.watches.remove(path));
            // It fails for a watch that has ended with its folder.
            self.apply(batch.iter().map(PathOp::unwatch).collect());
            progress();
        }

        let entered = tops.iter().flat_map(|top| folders.within(top));
        let unwatched = entered
            .filter(|(path, _)| !is_recursive || *path == root)
            .filter(|(path, id)| self.watches.get(path) != Some(&Watch::On(**id)));
        let unwatched: Vec<_> = unwatched.collect();
        let watch =
            if is_recursive { PathOp::watch_recursive } else { PathOp::watch_non_recursive };
        let mut is_complete = true;
        for batch in unwatched.chunks(BATCH) {
            if !self.start() {
                return false;
            }
            let Applied { failed, is_at_limit } =
                self.apply(batch.iter().map(|(path, _)| watch(path.to_path_buf())).collect());
            for (path, id) in batch.iter().filter(|(path, _)| !failed.contains(*path)) {
                self.watches.insert(path, Watch::On(**id));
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

    /// Says whether there is a watcher.
    fn start(&mut self) -> bool {
        if self.watcher.is_none() {
            let heard = Arc::clone(&self.heard);
            // The kernel then queues nothing when a file is opened or read.
            let config = Config::default().with_event_kinds(EventKindMask::CORE);
            match RecommendedWatcher::new(move |event| heard.lock().handle_event(event), config) {
                Ok(watcher) => self.watcher = Some(watcher),
                // inotify_init(2) gives EMFILE for either limit.
                Err(error) => warn_once(
                    &format!("cannot watch the library: {error}"),
                    "fs.inotify.max_user_instances or `ulimit -n`",
                ),
            }
        }
        self.watcher.is_some()
    }

    fn apply(&mut self, mut ops: Vec<PathOp>) -> Applied {
        let mut applied = Applied::default();
        while let Some(watcher) = &mut self.watcher
            && let Err(error) = watcher.update_paths(ops)
        {
            applied.is_at_limit = matches!(error.source.kind, ErrorKind::MaxFilesWatch);
            let is_final = applied.is_at_limit || error.origin.is_none();
            applied.failed.extend(error.origin.map(PathOp::into_path));
            ops = error.remaining;
            if is_final {
                applied.failed.extend(ops.into_iter().map(PathOp::into_path));
                break;
            }
        }
        applied
    }
}

/// What came of a batch.
#[derive(Default)]
struct Applied {
    failed: BTreeSet<PathBuf>,
    /// Whether the kernel takes no more watches.
    is_at_limit: bool,
}

fn warn_once(problem: &str, linux_limit: &str) {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        let remedy = if cfg!(target_os = "linux") {
            format!("; raise {linux_limit}")
        } else {
            String::new()
        };
        log::warn!("{problem}, so changes are found by slower scans{remedy}");
    });
}

#[cfg(test)]
mod tests {
    use notify::event::{AccessKind, CreateKind, Flag};

    use super::*;

    fn named_after(events: impl IntoIterator<Item = Event>) -> Vec<PathBuf> {
        let mut notifications = Notifications::default();
        for event in events {
            let mut heard = notifications.heard.lock();
            heard.handle_event(Ok(event));
            assert!(heard.replaced.len() <= MAX_NAMED + 1);
        }
        notifications.collect();
        notifications.named(Path::new("films"))
    }

    fn made(path: &str) -> Event {
        Event::new(EventKind::Create(CreateKind::File)).add_path(path.into())
    }

    #[test]
    fn reading_names_no_path_and_a_flood_or_a_lost_event_names_the_root() {
        let read = Event::new(EventKind::Access(AccessKind::Read)).add_path("films/b".into());
        assert_eq!(named_after([made("films/a"), read, made("films2/c")]), [Path::new("films/a")]);
        let flood = (0..2 * MAX_NAMED).map(|number| made(&format!("films/{number}")));
        assert_eq!(named_after(flood), [Path::new("films")]);
        let lost = Event::new(EventKind::Other).set_flag(Flag::Rescan);
        assert_eq!(named_after([lost]), [Path::new("films")]);
    }
}
