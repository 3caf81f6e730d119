//! One scanning thread. On each tick it scans a path in full if that is due, and otherwise looks only where
//! notifications have come from and at the files that have not settled.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use super::found::QUIET;
use super::notifications::Notifications;
use super::pace::{Pace, TICK, pause_after};
use super::path_map::PathMap;
use super::root::{Look, Root};
use super::{Exclusions, Report};

/// This many of a path's posters and notes are read before its first report,
const FIRST_SIDE_FILES: usize = 32;
/// or this many if it has no other file, since a sender with nothing to broadcast ends,
const LONE_SIDE_FILES: usize = 1024;
/// and the rest for this long on each tick, so that they hold up no film.
const SIDE_FILE_TIME: Duration = Duration::from_millis(500);

/// What a thread is to scan from now on, beginning at once.
pub(super) struct Order {
    pub(super) paths: Vec<PathBuf>,
    /// The number of paths of all threads.
    pub(super) all_paths: usize,
    pub(super) exclusions: Arc<Exclusions>,
}

/// The path that a thread is scanning, and when it last got further.
pub(super) type Position = Mutex<Option<(PathBuf, Moment)>>;

struct Scanned {
    root: Root,
    pace: Pace,
    /// Whether each of its folders has a watch.
    is_watched: bool,
}

pub(super) struct Scanner {
    clock: Clock,
    position: Arc<Position>,
    reports: Sender<(PathBuf, Report)>,
    notifications: Notifications,
    paths: Vec<Scanned>,
}

impl Scanner {
    pub(super) fn new(
        clock: Clock,
        position: Arc<Position>,
        reports: Sender<(PathBuf, Report)>,
    ) -> Self {
        Self {
            clock,
            position,
            reports,
            notifications: Notifications::default(),
            paths: Vec::new(),
        }
    }

    /// Returns when either channel is closed.
    pub(super) fn run(mut self, orders: &Receiver<Order>) -> Option<()> {
        let mut order = orders.recv().ok()?;
        loop {
            self.set_paths(&order.paths);
            self.begin(&order.exclusions)?;
            let mut pause = TICK;
            order = loop {
                match orders.recv_timeout(pause) {
                    Err(RecvTimeoutError::Timeout) => pause = self.tick(&order)?,
                    next => break next.ok()?,
                }
            };
        }
    }

    fn set_paths(&mut self, paths: &[PathBuf]) {
        let mut old: HashMap<_, _> =
            self.paths.drain(..).map(|it| (it.root.path.clone(), it)).collect();
        for path in paths {
            let new = || Scanned {
                root: Root::new(path.clone()),
                pace: Pace::default(),
                is_watched: false,
            };
            self.paths.push(old.remove(path).unwrap_or_else(new));
        }
        for path in old.keys() {
            let tops = std::slice::from_ref(path);
            self.notifications.follow(path, tops, &PathMap::default(), &|| {});
        }
    }

    /// Scans each path twice, so that the files that are whole have settled, and reports on it.
    fn begin(&mut self, exclusions: &Exclusions) -> Option<()> {
        let (clock, mut quiet_at) = (self.clock, Moment::ZERO);
        // An order comes of SIGHUP, by which the operator says that a mount has gone for good.
        for Scanned { root, pace, .. } in &mut self.paths {
            let visit = Visit::begin(clock, &self.position, &root.path);
            let progress = &|| visit.note_progress();
            root.scan(&Look { now: visit.began, exclusions, forgets_lost_mounts: true, progress });
            pace.handle_scan(visit.began, clock.now());
            quiet_at = visit.began + QUIET;
        }
        thread::sleep(quiet_at - clock.now());
        for Scanned { root, pace, .. } in &mut self.paths {
            let visit = Visit::begin(clock, &self.position, &root.path);
            let progress = &|| visit.note_progress();
            root.scan(&Look { now: visit.began, exclusions, forgets_lost_mounts: false, progress });
            pace.handle_scan(visit.began, clock.now());
            let count = if root.has_candidates() { FIRST_SIDE_FILES } else { LONE_SIDE_FILES };
            for _ in 0..count {
                root.read_side_file();
                progress();
            }
            drop(visit);
            self.reports.send((root.path.clone(), root.report())).ok()?;
        }
        // Watches come last, since setting one takes longer than scanning a small folder.
        for Scanned { root, is_watched, .. } in &mut self.paths {
            let visit = Visit::begin(clock, &self.position, &root.path);
            let (tops, progress) = (std::slice::from_ref(&root.path), &|| visit.note_progress());
            *is_watched = self.notifications.follow(&root.path, tops, &root.folders, progress);
        }
        Some(())
    }

    /// Returns the pause before the next tick.
    fn tick(&mut self, Order { paths, all_paths, exclusions }: &Order) -> Option<Duration> {
        let (clock, mut work, mut side_file_time) = (self.clock, Duration::ZERO, SIDE_FILE_TIME);
        self.notifications.collect();
        for Scanned { root, pace, is_watched } in &mut self.paths {
            let visit = Visit::begin(clock, &self.position, &root.path);
            let (now, progress) = (visit.began, &|| visit.note_progress());
            let is_notified = *is_watched && root.is_local_folder();
            // A path that depends on its scans is not slowed by those of other threads.
            let is_due =
                pace.is_due(now, is_notified, if is_notified { *all_paths } else { paths.len() });
            let named =
                if is_due { vec![root.path.clone()] } else { self.notifications.named(&root.path) };
            let look = Look { now, exclusions, forgets_lost_mounts: false, progress };
            let tops = root.look_at(&named, &look);
            let is_full_scan = tops.contains(&root.path);
            if is_full_scan {
                pace.handle_scan(now, clock.now());
            }
            let are_watched = self.notifications.follow(&root.path, &tops, &root.folders, progress);
            *is_watched = are_watched && (*is_watched || is_full_scan);
            if !is_due {
                work += clock.now() - now;
            }

            let until = clock.now() + side_file_time;
            while clock.now() < until && root.read_side_file() {
                progress();
            }
            side_file_time = until - clock.now();
            drop(visit);
            if root.has_news() {
                self.reports.send((root.path.clone(), root.report())).ok()?;
            }
        }
        Some(pause_after(work))
    }
}

/// Until it is dropped, the thread's position is at one path.
struct Visit<'a> {
    clock: Clock,
    position: &'a Position,
    began: Moment,
}

impl<'a> Visit<'a> {
    fn begin(clock: Clock, position: &'a Position, path: &Path) -> Self {
        let began = clock.now();
        *position.lock() = Some((path.to_owned(), began));
        Self { clock, position, began }
    }

    fn note_progress(&self) {
        if let Some((_, at)) = &mut *self.position.lock() {
            *at = self.clock.now();
        }
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        *self.position.lock() = None;
    }
}
