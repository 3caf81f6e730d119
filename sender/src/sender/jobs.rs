//! The threads that index and plan titles. Each mount has its own, so that one that hangs holds up no
//! other, and large files have theirs, so that they hold up no small one.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use fuzzycast_common::program::Stop;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::config::TitleOptions;
use crate::library::{Effort, Indexer, Mounts, Source};
use crate::lineup::prepare::{Prepared, prepare};
use crate::state::State;
use crate::status::{Indexing, Vitals};

/// A file of up to this size is read within a few seconds, even over a gigabit.
const SMALL_BYTES: u64 = 256 << 20;

/// One name's job, shared with the thread that does it.
struct Job {
    name: String,
    effort: Effort,
    size: u64,
    read_bytes: AtomicU64,
    /// It is requested when a later job takes this one's place.
    stop: Stop,
}

/// What came of a job.
pub(super) struct Outcome {
    job: Arc<Job>,
    pub(super) titles: anyhow::Result<Vec<Prepared>>,
    pub(super) took: Duration,
}

impl Outcome {
    /// Whether its titles were in the state folder.
    pub(super) fn was_indexed(&self) -> bool {
        self.titles.is_ok() && self.job.read_bytes.load(Relaxed) == 0
    }
}

/// Jobs are stopped when it is dropped.
pub(super) struct Jobs {
    state: State,
    pub(super) mounts: Arc<Mounts>,
    vitals: Arc<Vitals>,
    /// By mount point, and whether they are for large files.
    pools: HashMap<(PathBuf, bool), ThreadPool>,
    /// A name has one job at most.
    pending: HashMap<String, Arc<Job>>,
    /// How many of those have [`Effort::Cached`].
    loading: usize,
    tell: Sender<Outcome>,
    /// Give each to [`Self::finish`].
    pub(super) outcomes: Receiver<Outcome>,
}

impl Jobs {
    pub(super) fn new(state: State, vitals: &Arc<Vitals>) -> Self {
        let (tell, outcomes) = unbounded();
        Self {
            state,
            mounts: Arc::new(Mounts::new(vitals.clock)),
            vitals: Arc::clone(vitals),
            pools: HashMap::new(),
            pending: HashMap::new(),
            loading: 0,
            tell,
            outcomes,
        }
    }

    /// Begins to prepare a name's titles, instead of any job that it has.
    pub(super) fn start(
        &mut self,
        name: &str,
        source: Source,
        options: TitleOptions,
        effort: Effort,
    ) -> anyhow::Result<()> {
        self.cancel(name);
        let size = source.size();
        let is_large = effort == Effort::Full && size > SMALL_BYTES;
        let mount = self.mounts.of(source.file().device())?;
        let pool = match self.pools.entry((mount.point.clone(), is_large)) {
            Entry::Occupied(pool) => pool.into_mut(),
            Entry::Vacant(place) => {
                // Indexing must take no time from those who are watching.
                let pool = ThreadPoolBuilder::new().thread_name(|_| "index".into());
                place.insert(pool.start_handler(|_| fuzzycast_common::sys::give_way()).build()?)
            }
        };
        let (read_bytes, stop) = Default::default();
        let job = Arc::new(Job { name: name.into(), effort, size, read_bytes, stop });
        self.pending.insert(name.into(), Arc::clone(&job));
        self.loading += usize::from(effort == Effort::Cached);
        let (state, mounts) = (self.state.clone(), Arc::clone(&self.mounts));
        let (vitals, tell) = (Arc::clone(&self.vitals), self.tell.clone());
        pool.spawn_fifo(move || {
            let Job { name, read_bytes, stop, .. } = &*job;
            let indexer = Indexer { state: &state, mounts: &mounts, effort, stop, read_bytes };
            let began = vitals.clock.now();
            let titles = prepare(name, &source, &options, &indexer, &vitals.tally);
            // It fails once the sender has been dropped.
            let _ = tell.send(Outcome { job, titles, took: vitals.clock.now() - began });
        });
        Ok(())
    }

    pub(super) fn cancel(&mut self, name: &str) {
        if let Some(job) = self.pending.remove(name) {
            self.loading -= usize::from(job.effort == Effort::Cached);
            job.stop.request();
        }
    }

    /// The name of an outcome's job, unless that was cancelled.
    pub(super) fn finish(&mut self, outcome: &Outcome) -> Option<String> {
        let Job { name, stop, .. } = &*outcome.job;
        if stop.requested() {
            return None;
        }
        self.cancel(name);
        Some(name.clone())
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.pending.contains_key(name)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether some name may yet turn out to be indexed already.
    pub(super) fn is_loading(&self) -> bool {
        self.loading > 0
    }

    pub(super) fn progress(&self) -> Indexing {
        let reading = self.pending.values().filter(|job| job.effort == Effort::Full);
        let left = reading.map(|job| job.size.saturating_sub(job.read_bytes.load(Relaxed)));
        Indexing { files: self.pending.len(), bytes: left.sum() }
    }
}

impl Drop for Jobs {
    fn drop(&mut self) {
        self.pending.values().for_each(|job| job.stop.request());
    }
}
