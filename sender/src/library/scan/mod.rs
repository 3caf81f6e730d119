//! Scans the operator's paths. Each path has its own thread, so that a mount that hangs delays no other path.

mod exclude;
mod intervals;
mod notifications;
mod path_map;
mod report;
mod root;
mod scanner;
mod settling;
#[cfg(test)]
pub(super) mod tests;
mod walk;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
pub(crate) use exclude::Exclusions;
use fuzzycast_common::units::{Clock, Moment};
pub(super) use report::{ReportedFile, ScanReport};
use root::ScanRoot;
use scanner::{Assignment, ScanPosition, Scanner};
use settling::QUIET;
use walk::ScanEnv;

/// With more paths than this, as from a shell's `*`, paths share threads.
const MAX_THREADS: usize = 32;
/// A scan that has made no progress for this long is stuck.
const STUCK_AFTER: Duration = Duration::from_secs(5);

/// Scans `path` on the calling thread. The second pass pretends to be later, so that unchanged files settle at once.
pub(super) fn scan_once(path: &Path, exclusions: &Exclusions) -> ScanReport {
    let mut root = ScanRoot::new(path.to_owned());
    for now in [Moment::ZERO, Moment::ZERO + QUIET] {
        root.scan_all(&ScanEnv { now, exclusions, forgets_lost_mounts: true, progress: &|| {} });
    }
    while root.read_side_file() {}
    root.report()
}

type ReportSender = Sender<(PathBuf, ScanReport)>;

struct ScanThread {
    paths: Vec<PathBuf>,
    assignments: Sender<Assignment>,
    position: Arc<ScanPosition>,
}

/// The scanning threads, which end when this is dropped.
pub(crate) struct Scanners {
    clock: Clock,
    threads: Vec<ScanThread>,
    report_sender: ReportSender,
    /// Each path's first report comes once its files have had time to settle. Another follows each change.
    pub(crate) reports: Receiver<(PathBuf, ScanReport)>,
}

impl Scanners {
    pub(crate) fn new(clock: Clock) -> Self {
        let (report_sender, reports) = bounded(MAX_THREADS);
        Self { clock, threads: Vec::new(), report_sender, reports }
    }

    /// Replaces the paths and the exclusions, and starts a full scan of every path.
    pub(crate) fn watch(&mut self, paths: &[PathBuf], exclusions: Exclusions) -> io::Result<()> {
        let wanted: HashSet<_> = paths.iter().collect();
        for thread in &mut self.threads {
            thread.paths.retain(|path| wanted.contains(path));
        }
        self.threads.retain(|thread| !thread.paths.is_empty());
        let mut taken: HashSet<_> = self.threads.iter().flat_map(|it| it.paths.clone()).collect();
        for path in paths.iter().filter(|path| taken.insert(path.to_path_buf())) {
            if self.threads.len() < MAX_THREADS {
                self.threads.push(Scanner::spawn(self.clock, self.report_sender.clone())?);
            }
            let idlest = self.threads.iter_mut().min_by_key(|thread| thread.paths.len());
            idlest.expect("there is one by now").paths.push(path.clone());
        }
        let all_paths = wanted.len();
        let exclusions = Arc::new(exclusions);
        for thread in &self.threads {
            let (paths, exclusions) = (thread.paths.clone(), Arc::clone(&exclusions));
            let sent = thread.assignments.send(Assignment { paths, all_paths, exclusions });
            sent.map_err(|_| io::Error::other("a scanning thread has ended"))?;
        }
        Ok(())
    }

    /// The paths whose scans are stuck, each followed by the other paths of its thread.
    pub(crate) fn stuck(&self) -> Vec<PathBuf> {
        let now = self.clock.now();
        let mut stuck = Vec::new();
        for ScanThread { paths, position, .. } in &self.threads {
            if let Some((path, progress_at)) = &*position.lock()
                && *progress_at + STUCK_AFTER < now
            {
                stuck.push(path.clone());
                stuck.extend(paths.iter().filter(|other| *other != path).cloned());
            }
        }
        stuck
    }
}
