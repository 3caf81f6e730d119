//! The threads that index and plan titles. Each mount has its own, so that one that hangs holds up no
//! other, and large files have theirs, so that they hold up no small one.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use fuzzycast_common::program::Stop;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::config::TitleOptions;
use crate::library::{Effort, Indexer, Mount, Mounts, Source};
use crate::lineup::prepare::{Prepared, prepare};
use crate::state::State;
use crate::status::{Indexing, Vitals};

/// A file of up to this size is read within a few seconds, even over a gigabit.
const SMALL_BYTES: u64 = 256 << 20;

/// One name's job, shared with the thread that does it.
struct Job {
    name: String,
    effort: Effort,
    mount: Arc<Mount>,
    size: u64,
    read_bytes: AtomicU64,
    /// It is requested when a later job takes this one's place.
    stop: Stop,
}

struct Pool {
    mount: Weak<Mount>,
    is_for_large: bool,
    threads: Arc<ThreadPool>,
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
    pub(super) state: State,
    pub(super) mounts: Arc<Mounts>,
    vitals: Arc<Vitals>,
    pools: Vec<Pool>,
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
            pools: Vec::new(),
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
        let mount = self.mounts.of(source.file().device())?;
        let pool = self.pool(&mount, effort == Effort::Full && size > SMALL_BYTES)?;
        let (read_bytes, stop) = Default::default();
        let job = Arc::new(Job { name: name.into(), effort, mount, size, read_bytes, stop });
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

    fn pool(&mut self, mount: &Arc<Mount>, is_for_large: bool) -> anyhow::Result<Arc<ThreadPool>> {
        let mount = Arc::downgrade(mount);
        self.pools.retain(|pool| pool.mount.strong_count() > 0);
        let is_it = |pool: &&Pool| pool.mount.ptr_eq(&mount) && pool.is_for_large == is_for_large;
        if let Some(pool) = self.pools.iter().find(is_it) {
            return Ok(Arc::clone(&pool.threads));
        }
        // Indexing must take no time from those who are watching.
        let builder = ThreadPoolBuilder::new().thread_name(|_| "index".into());
        let threads =
            Arc::new(builder.start_handler(|_| fuzzycast_common::sys::give_way()).build()?);
        self.pools.push(Pool { mount, is_for_large, threads: Arc::clone(&threads) });
        Ok(threads)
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

    /// Whether some name may yet turn out to be indexed already, apart from those on a stuck mount.
    pub(super) fn is_loading(&self) -> bool {
        let is_loading = |job: &Arc<Job>| job.effort == Effort::Cached && !job.mount.is_stuck();
        self.loading > 0 && (self.mounts.stuck().is_none() || self.pending.values().any(is_loading))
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
