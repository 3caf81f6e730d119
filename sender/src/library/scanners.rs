//! The threads that scan the operator's paths. Each path has its own, so that a mount that hangs holds up
//! no other.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use fuzzycast_common::units::Clock;

use super::scanner::{Order, Position, Scanner};
use super::{Exclusions, Report};

/// With more paths than this, as from a shell's `*`, they share threads.
const MAX_THREADS: usize = 32;
/// A scan that has found no entry for this long is stuck.
const STUCK: Duration = Duration::from_secs(5);

struct Thread {
    paths: Vec<PathBuf>,
    orders: Sender<Order>,
    progress: Arc<Position>,
}

/// The threads end when it is dropped.
pub(crate) struct Scanners {
    clock: Clock,
    threads: Vec<Thread>,
    tell: Sender<(PathBuf, Report)>,
    /// A path's report comes once its first files have had time to settle, and then after each change.
    pub(crate) reports: Receiver<(PathBuf, Report)>,
}

impl Scanners {
    pub(crate) fn new(clock: Clock) -> Self {
        let (tell, reports) = bounded(MAX_THREADS);
        Self { clock, threads: Vec::new(), tell, reports }
    }

    /// Scans these paths from now on, beginning at once.
    pub(crate) fn watch(&mut self, paths: &[PathBuf], exclusions: Exclusions) -> io::Result<()> {
        let wanted: HashSet<_> = paths.iter().collect();
        for thread in &mut self.threads {
            thread.paths.retain(|path| wanted.contains(path));
        }
        self.threads.retain(|thread| !thread.paths.is_empty());
        let mut taken: HashSet<_> = self.threads.iter().flat_map(|it| it.paths.clone()).collect();
        for path in paths.iter().filter(|path| taken.insert(path.to_path_buf())) {
            if self.threads.len() < MAX_THREADS {
                self.threads.push(self.start()?);
            }
            let idlest = self.threads.iter_mut().min_by_key(|thread| thread.paths.len());
            idlest.expect("there is one by now").paths.push(path.clone());
        }
        let (all_paths, exclusions) = (wanted.len(), Arc::new(exclusions));
        for Thread { paths, orders, .. } in &self.threads {
            let order =
                Order { paths: paths.clone(), all_paths, exclusions: Arc::clone(&exclusions) };
            orders.send(order).map_err(|_| io::Error::other("a scanning thread has ended"))?;
        }
        Ok(())
    }

    fn start(&self) -> io::Result<Thread> {
        let ((orders, inbox), progress) = (unbounded(), Arc::<Position>::default());
        let scanner = Scanner::new(self.clock, Arc::clone(&progress), self.tell.clone());
        thread::Builder::new().name("scan".into()).spawn(move || scanner.run(&inbox))?;
        Ok(Thread { paths: Vec::new(), orders, progress })
    }

    /// The paths whose scans are stuck, each followed by those that share its thread.
    pub(crate) fn stuck(&self) -> Vec<PathBuf> {
        let (now, mut stuck) = (self.clock.now(), Vec::new());
        for Thread { paths, progress, .. } in &self.threads {
            if let Some((path, _)) = progress.lock().as_ref().filter(|(_, at)| *at + STUCK < now) {
                stuck.push(path.clone());
                stuck.extend(paths.iter().filter(|other| *other != path).cloned());
            }
        }
        stuck
    }
}
