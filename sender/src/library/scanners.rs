//! The threads that scan the operator's paths. Each path has its own, so that a mount that hangs holds up
//! no other.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use super::Exclusions;
use super::root::{QUIET, Report, Root};

/// With more paths than this, as from a shell's `*`, they share threads.
const MAX_THREADS: usize = 32;
/// The pause between scans is at least this long,
const PAUSE: Duration = Duration::from_secs(2);
/// and this many times as long as a scan takes, which holds scanning to 2% of the time,
const PAUSE_FACTOR: u32 = 50;
/// up to this long. A scan that hung says nothing of the next.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A scan that has found no entry for this long is stuck.
const STUCK: Duration = Duration::from_secs(5);

struct Order {
    paths: Vec<PathBuf>,
    exclusions: Arc<Exclusions>,
}

/// The path that a thread is scanning, and when it last got further.
type Position = Mutex<Option<(PathBuf, Moment)>>;

struct Scanner {
    paths: Vec<PathBuf>,
    orders: Sender<Order>,
    progress: Arc<Position>,
}

/// The threads end when it is dropped.
pub(crate) struct Scanners {
    clock: Clock,
    scanners: Vec<Scanner>,
    tell: Sender<(PathBuf, Report)>,
    /// A path's report comes once its first files have had time to settle, and then after each change.
    pub(crate) reports: Receiver<(PathBuf, Report)>,
}

impl Scanners {
    pub(crate) fn new(clock: Clock) -> Self {
        let (tell, reports) = bounded(MAX_THREADS);
        Self { clock, scanners: Vec::new(), tell, reports }
    }

    /// Scans these paths from now on, beginning at once.
    pub(crate) fn watch(&mut self, paths: &[PathBuf], exclusions: Exclusions) -> io::Result<()> {
        for scanner in &mut self.scanners {
            scanner.paths.retain(|path| paths.contains(path));
        }
        self.scanners.retain(|scanner| !scanner.paths.is_empty());
        for path in paths {
            if self.scanners.iter().any(|scanner| scanner.paths.contains(path)) {
                continue;
            }
            if self.scanners.len() < MAX_THREADS {
                self.scanners.push(self.start()?);
            }
            let idlest = self.scanners.iter_mut().min_by_key(|scanner| scanner.paths.len());
            idlest.expect("there is one by now").paths.push(path.clone());
        }
        let exclusions = Arc::new(exclusions);
        for Scanner { paths, orders, .. } in &self.scanners {
            let order = Order { paths: paths.clone(), exclusions: Arc::clone(&exclusions) };
            orders.send(order).map_err(|_| io::Error::other("a scanning thread has ended"))?;
        }
        Ok(())
    }

    fn start(&self) -> io::Result<Scanner> {
        let ((orders, inbox), progress) = (unbounded(), Arc::<Position>::default());
        let (clock, tell, shared) = (self.clock, self.tell.clone(), Arc::clone(&progress));
        thread::Builder::new()
            .name("scan".into())
            .spawn(move || run(clock, &inbox, &tell, &shared))?;
        Ok(Scanner { paths: Vec::new(), orders, progress })
    }

    /// The paths whose scans are stuck, each followed by those that share its thread.
    pub(crate) fn stuck(&self) -> Vec<PathBuf> {
        let (now, mut stuck) = (self.clock.now(), Vec::new());
        for Scanner { paths, progress, .. } in &self.scanners {
            if let Some((path, _)) = progress.lock().as_ref().filter(|(_, at)| *at + STUCK < now) {
                stuck.push(path.clone());
                stuck.extend(paths.iter().filter(|other| *other != path).cloned());
            }
        }
        stuck
    }
}

fn run(
    clock: Clock,
    orders: &Receiver<Order>,
    reports: &Sender<(PathBuf, Report)>,
    progress: &Position,
) -> Option<()> {
    let look = |root: &mut Root, exclusions: &Exclusions, forgets_lost_mounts| {
        *progress.lock() = Some((root.path.clone(), clock.now()));
        let note = || {
            if let Some((_, at)) = &mut *progress.lock() {
                *at = clock.now();
            }
        };
        let has_changed = root.look(clock.now(), exclusions, forgets_lost_mounts, &note);
        *progress.lock() = None;
        has_changed
    };
    let (mut roots, mut order) = (Vec::<Root>::new(), orders.recv().ok()?);
    loop {
        roots.retain(|root| order.paths.contains(&root.path));
        for path in order.paths {
            if roots.iter().all(|root| root.path != path) {
                roots.push(Root::new(path));
            }
        }
        // An order comes of SIGHUP, by which the operator says that a mount has gone for good.
        for root in &mut roots {
            look(root, &order.exclusions, true);
        }
        thread::sleep(QUIET);
        let mut is_first = true;
        order = loop {
            let began = clock.now();
            for root in &mut roots {
                if look(root, &order.exclusions, false) || is_first {
                    reports.send((root.path.clone(), root.report.clone())).ok()?;
                }
            }
            is_first = false;
            let pause = ((clock.now() - began) * PAUSE_FACTOR).clamp(PAUSE, LONGEST_PAUSE);
            match orders.recv_timeout(pause) {
                Err(RecvTimeoutError::Timeout) => {}
                next => break next.ok()?,
            }
        };
    }
}
