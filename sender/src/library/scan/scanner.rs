//! One scanning thread. On each tick it scans a path in full if that is due. Otherwise it makes a partial scan, of the
//! paths that notifications name and the files that have not settled.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{io, slice, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError, unbounded};
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use super::intervals::{FullScanTimer, TICK, pause_after};
use super::notifications::Notifications;
use super::{Exclusions, QUIET, ReportSender, ScanEnv, ScanRoot, ScanThread};

/// How many of a path's side files are read before its first report.
const FIRST_SIDE_FILES: usize = 32;
/// Replaces `FIRST_SIDE_FILES` for a path that has only side files, since a sender that finds no title exits.
const LONE_SIDE_FILES: usize = 1024;
/// The most time that one tick spends reading side files, so that they do not delay films.
const SIDE_FILE_TIME: Duration = Duration::from_millis(500);

/// What a thread is to scan. Each new assignment starts with full scans.
pub(super) struct Assignment {
    pub(super) paths: Vec<PathBuf>,
    /// The number of paths of all threads together.
    pub(super) all_paths: usize,
    pub(super) exclusions: Arc<Exclusions>,
}

/// The path that a thread is scanning, and when it last made progress. `None` between scans.
pub(super) type ScanPosition = Mutex<Option<(PathBuf, Moment)>>;

struct ScannedPath {
    root: ScanRoot,
    timer: FullScanTimer,
    /// Whether every folder of the path has a watch.
    is_watched: bool,
}

pub(super) struct Scanner {
    clock: Clock,
    position: Arc<ScanPosition>,
    reports: ReportSender,
    notifications: Notifications,
    paths: Vec<ScannedPath>,
}

impl Scanner {
    /// Starts a thread that has no paths yet.
    pub(super) fn spawn(clock: Clock, reports: ReportSender) -> io::Result<ScanThread> {
        let (assignments, receiver) = unbounded();
        let position = Arc::default();
        let handle = ScanThread { paths: Vec::new(), assignments, position: Arc::clone(&position) };
        let notifications = Notifications::default();
        let scanner = Self { clock, position, reports, notifications, paths: Vec::new() };
        thread::Builder::new().name("scan".into()).spawn(move || scanner.run(&receiver))?;
        Ok(handle)
    }

    /// The thread's loop. Returns `None` when either channel is closed, as `begin` and `tick` do.
    fn run(mut self, assignments: &Receiver<Assignment>) -> Option<()> {
        let mut assignment = assignments.recv().ok()?;
        loop {
            self.set_paths(&assignment.paths);
            self.begin(&assignment.exclusions)?;
            let mut pause = TICK;
            assignment = loop {
                match assignments.recv_timeout(pause) {
                    Err(RecvTimeoutError::Timeout) => pause = self.tick(&assignment)?,
                    next => break next.ok()?,
                }
            };
        }
    }

    fn set_paths(&mut self, paths: &[PathBuf]) {
        let mut old: HashMap<_, _> =
            self.paths.drain(..).map(|it| (it.root.path.clone(), it)).collect();
        for path in paths {
            let new =
                |root| ScannedPath { root, timer: FullScanTimer::default(), is_watched: false };
            self.paths.push(old.remove(path).unwrap_or_else(|| new(ScanRoot::new(path.clone()))));
        }
        // A new root has entered no folders, so this drops all the watches of a path that is no longer assigned.
        for path in old.into_keys() {
            self.notifications.update_watches(&ScanRoot::new(path.clone()), &[path], &|| {});
        }
    }

    /// Scans each path twice, [`QUIET`] apart so that finished files settle, and then reports on it and watches it.
    fn begin(&mut self, exclusions: &Exclusions) -> Option<()> {
        let clock = self.clock;
        let mut quiet_at = Moment::ZERO;
        for ScannedPath { root, timer, .. } in &mut self.paths {
            let guard = PositionGuard::begin(clock, &self.position, &root.path);
            let (now, progress) = (guard.began, &|| guard.note_progress());
            // Later assignments come from SIGHUP, by which the operator says that a lost mount is gone for good.
            root.scan_all(&ScanEnv { now, exclusions, forgets_lost_mounts: true, progress });
            timer.handle_scan(now, clock.now());
            quiet_at = now + QUIET;
        }
        thread::sleep(quiet_at - clock.now());
        for ScannedPath { root, timer, .. } in &mut self.paths {
            let guard = PositionGuard::begin(clock, &self.position, &root.path);
            let (now, progress) = (guard.began, &|| guard.note_progress());
            root.scan_all(&ScanEnv { now, exclusions, forgets_lost_mounts: false, progress });
            timer.handle_scan(now, clock.now());
            let count = if root.has_candidates() { FIRST_SIDE_FILES } else { LONE_SIDE_FILES };
            for _ in 0..count {
                root.read_side_file();
                progress();
            }
            drop(guard);
            self.reports.send((root.path.clone(), root.report())).ok()?;
        }
        // Watches come last, since setting one takes longer than scanning a small folder.
        for ScannedPath { root, is_watched, .. } in &mut self.paths {
            let guard = PositionGuard::begin(clock, &self.position, &root.path);
            let all = slice::from_ref(&root.path);
            *is_watched = self.notifications.update_watches(root, all, &|| guard.note_progress());
        }
        Some(())
    }

    /// Scans each path, in full or in part, and reports any changes. Returns the pause before the next tick.
    fn tick(&mut self, assignment: &Assignment) -> Option<Duration> {
        let Assignment { paths, all_paths, exclusions } = assignment;
        let clock = self.clock;
        let mut work = Duration::ZERO;
        let mut side_file_time = SIDE_FILE_TIME;
        self.notifications.collect();
        for ScannedPath { root, timer, is_watched } in &mut self.paths {
            let guard = PositionGuard::begin(clock, &self.position, &root.path);
            let (now, progress) = (guard.began, &|| guard.note_progress());
            let is_notified = *is_watched && root.is_local_folder();
            // A path without notifications depends on its full scans, so other threads' paths do not slow them.
            let sharers = if is_notified { *all_paths } else { paths.len() };
            let is_due = timer.is_due(now, is_notified, sharers);
            let changed = if is_due {
                vec![root.path.clone()]
            } else {
                self.notifications.changed_paths(&root.path)
            };
            let env = ScanEnv { now, exclusions, forgets_lost_mounts: false, progress };
            let subtrees = root.scan_changed(&changed, &env);
            let is_full_scan = subtrees.contains(&root.path);
            if is_full_scan {
                timer.handle_scan(now, clock.now());
            }
            let are_watched = self.notifications.update_watches(root, &subtrees, progress);
            *is_watched = are_watched && (*is_watched || is_full_scan);
            if !is_due {
                work += clock.now() - now;
            }

            let until = clock.now() + side_file_time;
            while clock.now() < until && root.read_side_file() {
                progress();
            }
            side_file_time = until - clock.now();
            drop(guard);
            if root.needs_report {
                self.reports.send((root.path.clone(), root.report())).ok()?;
            }
        }
        Some(pause_after(work))
    }
}

/// Publishes the thread's [`ScanPosition`] until it is dropped, so that a stuck scan can be detected.
struct PositionGuard<'a> {
    clock: Clock,
    position: &'a ScanPosition,
    began: Moment,
}

impl<'a> PositionGuard<'a> {
    fn begin(clock: Clock, position: &'a ScanPosition, path: &Path) -> Self {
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

impl Drop for PositionGuard<'_> {
    fn drop(&mut self) {
        *self.position.lock() = None;
    }
}
