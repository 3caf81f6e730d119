//! The threads that index and plan titles. Each mount has its own, so that one that hangs holds up no
//! other. So has each class of sizes, and so have checks of what is on offer, so that they hold up no small new file.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, unbounded};
use fuzzycast_common::program::Stop;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::config::TitleOptions;
use crate::library::{Effort, Indexer, Mount, Mounts, Source};
use crate::lineup::prepare::{Prepared, prepare};
use crate::lineup::summary::{Restored, restore, summarise};
use crate::state::State;
use crate::stats::{Counters, Indexing, SenderStats};

/// A file of up to this size is read within a few seconds, even over a gigabit.
const SMALL_BYTES: u64 = 256 << 20;
/// Each further class of sizes ends at this many times the last.
const CLASS_FACTOR: u64 = 16;

/// Jobs of one class share threads, so one may wait for others of that class.
fn size_class(bytes_to_read: u64) -> u32 {
    let small_files = bytes_to_read.saturating_sub(1) / SMALL_BYTES;
    small_files.checked_ilog(CLASS_FACTOR).map_or(0, |log| log + 1)
}

/// Whether anyone waits for a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Priority {
    Foreground,
    /// Its name is on offer meanwhile. These run one at a time, since `chmod -R` makes one for every file.
    Background,
}

/// What a job is to do.
pub(super) struct Order {
    pub(super) source: Source,
    pub(super) options: TitleOptions,
    pub(super) effort: Effort,
    pub(super) priority: Priority,
    /// From an earlier run. If it still holds, nothing is read.
    pub(super) summary: Option<Bytes>,
    /// If its file has just been moved.
    pub(super) old_path: Option<PathBuf>,
}

/// A name's titles, and where they came from.
pub(super) enum Found {
    /// From its index, with their summary if they can have one.
    Indexed(Vec<Prepared>, Option<Bytes>),
    Restored(Box<Restored>),
}

impl Order {
    fn carry_out(
        &self,
        name: &str,
        indexer: &Indexer<'_>,
        total: &Arc<Counters>,
    ) -> anyhow::Result<Found> {
        let Self { source, options, summary, .. } = self;
        let restored =
            summary.as_ref().and_then(|it| restore(it, name, source, options, indexer, total));
        if let Some(restored) = restored {
            return Ok(Found::Restored(Box::new(restored)));
        }
        if let Some(old_path) = &self.old_path {
            indexer.copy_index(old_path, source.path(), options.bitrate)?;
        }
        let titles = prepare(name, source, options, indexer, total)?;
        let summary = summarise(name, source, options, &titles);
        Ok(Found::Indexed(titles, summary))
    }
}

/// One name's job, shared with the thread that does it.
struct Job {
    name: String,
    effort: Effort,
    priority: Priority,
    mount: Arc<Mount>,
    size: u64,
    read_bytes: AtomicU64,
    /// It is requested when a later job takes this one's place.
    stop: Stop,
}

impl Job {
    /// Whether its name is not on offer, but may turn out to be indexed already.
    fn is_loading(&self) -> bool {
        (self.effort, self.priority) == (Effort::Cached, Priority::Foreground)
    }
}

struct Pool {
    mount: Weak<Mount>,
    priority: Priority,
    size_class: u32,
    threads: Arc<ThreadPool>,
}

/// What came of a job.
pub(super) struct Outcome {
    job: Arc<Job>,
    pub(super) found: anyhow::Result<Found>,
    pub(super) took: Duration,
}

impl Outcome {
    /// Whether its titles were in the state folder.
    pub(super) fn was_indexed(&self) -> bool {
        self.found.is_ok() && self.job.read_bytes.load(Relaxed) == 0
    }
}

/// Jobs are stopped when it is dropped.
pub(super) struct Jobs {
    pub(super) state: State,
    pub(super) mounts: Arc<Mounts>,
    stats: Arc<SenderStats>,
    pools: Vec<Pool>,
    /// A name has one job at most.
    pending: HashMap<String, Arc<Job>>,
    /// How many of those are in the foreground, and how many are loading. Both are asked at every turn.
    foreground: usize,
    loading: usize,
    tell: Sender<Outcome>,
    /// Give each to [`Self::finish`].
    pub(super) outcomes: Receiver<Outcome>,
}

impl Jobs {
    pub(super) fn new(state: State, stats: &Arc<SenderStats>) -> Self {
        let (tell, outcomes) = unbounded();
        Self {
            state,
            mounts: Arc::new(Mounts::new(stats.clock)),
            stats: Arc::clone(stats),
            pools: Vec::new(),
            pending: HashMap::new(),
            foreground: 0,
            loading: 0,
            tell,
            outcomes,
        }
    }

    /// Begins to prepare a name's titles, instead of any job that it has.
    pub(super) fn start(&mut self, name: &str, order: Order) -> anyhow::Result<()> {
        self.cancel(name);
        let Order { effort, priority, .. } = order;
        let (size, mount) = (order.source.size(), self.mounts.of(order.source.file().device())?);
        let bytes_to_read = if effort == Effort::Full { size } else { 0 };
        let pool = self.pool(&mount, priority, size_class(bytes_to_read))?;
        let (read_bytes, stop) = Default::default();
        let job =
            Arc::new(Job { name: name.into(), effort, priority, mount, size, read_bytes, stop });
        self.foreground += usize::from(priority == Priority::Foreground);
        self.loading += usize::from(job.is_loading());
        self.pending.insert(name.into(), Arc::clone(&job));
        let (state, mounts) = (self.state.clone(), Arc::clone(&self.mounts));
        let (stats, tell) = (Arc::clone(&self.stats), self.tell.clone());
        pool.spawn_fifo(move || {
            let Job { name, read_bytes, stop, .. } = &*job;
            let indexer = Indexer { state: &state, mounts: &mounts, effort, stop, read_bytes };
            let began = stats.clock.now();
            let found = order.carry_out(name, &indexer, &stats.counters);
            // It fails once the sender has been dropped.
            let _ = tell.send(Outcome { job, found, took: stats.clock.now() - began });
        });
        Ok(())
    }

    fn pool(
        &mut self,
        mount: &Arc<Mount>,
        priority: Priority,
        size_class: u32,
    ) -> anyhow::Result<Arc<ThreadPool>> {
        let mount = Arc::downgrade(mount);
        self.pools.retain(|pool| pool.mount.strong_count() > 0);
        let is_it = |pool: &&Pool| {
            pool.mount.ptr_eq(&mount) && (pool.priority, pool.size_class) == (priority, size_class)
        };
        if let Some(pool) = self.pools.iter().find(is_it) {
            return Ok(Arc::clone(&pool.threads));
        }
        let mut builder = ThreadPoolBuilder::new().thread_name(|_| "index".into());
        if priority == Priority::Background {
            builder = builder.num_threads(1);
        }
        // Indexing must take no time from those who are watching.
        let threads =
            Arc::new(builder.start_handler(|_| fuzzycast_common::sys::give_way()).build()?);
        self.pools.push(Pool { mount, priority, size_class, threads: Arc::clone(&threads) });
        Ok(threads)
    }

    pub(super) fn cancel(&mut self, name: &str) {
        if let Some(job) = self.pending.remove(name) {
            self.foreground -= usize::from(job.priority == Priority::Foreground);
            self.loading -= usize::from(job.is_loading());
            job.stop.request();
        }
        // A start or `chmod -R` leaves room for every name.
        if self.pending.is_empty() {
            self.pending.shrink_to_fit();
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

    /// That of a name's job, if it has one.
    pub(super) fn priority_of(&self, name: &str) -> Option<Priority> {
        self.pending.get(name).map(|job| job.priority)
    }

    /// Whether no foreground job is left.
    pub(super) fn is_idle(&self) -> bool {
        self.foreground == 0
    }

    /// Whether some name may yet turn out to be indexed already, apart from those on a stuck mount.
    pub(super) fn is_loading(&self) -> bool {
        let is_loading = |job: &Arc<Job>| job.is_loading() && !job.mount.is_stuck();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lecture_shares_no_threads_with_a_clip_or_with_a_file_of_40_gb() {
        let megabytes = [0, 256, 257, 4096, 4097, 40_000];
        assert_eq!(megabytes.map(|it| size_class(it << 20)), [0, 0, 1, 1, 2, 2]);
    }
}
