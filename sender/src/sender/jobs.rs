//! The threads that index and plan titles. Each mount has its own threads, so that one that hangs delays no other. So
//! does each class of file sizes, and so do checks of titles on offer, so that neither delays a small new file.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, unbounded};
use fuzzycast_common::program::Stop;
use fuzzycast_common::sys;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::config::TitleOptions;
use crate::library::{Effort, Indexer, Mount, Mounts, TitleSource};
use crate::lineup::prepare::{Prepared, prepare};
use crate::lineup::summary::{Restored, restore, summarise};
use crate::state::State;
use crate::stats::{Counters, Indexing, SenderStats};

/// The upper end of the first size class. Such a file is read within a few seconds, even over gigabit Ethernet.
const SMALL_BYTES: u64 = 256 << 20;
/// Each further size class ends at this many times the size at which the previous one does.
const CLASS_FACTOR: u64 = 16;

/// Jobs of one size class share threads, so a job may wait for others of its class.
fn size_class(bytes_to_read: u64) -> u32 {
    let small_files = bytes_to_read.saturating_sub(1) / SMALL_BYTES;
    small_files.checked_ilog(CLASS_FACTOR).map_or(0, |log| log + 1)
}

/// Whether anyone waits for a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum JobPriority {
    Foreground,
    /// The name stays on offer meanwhile. These jobs run one at a time, since `chmod -R` starts one for every file.
    Background,
}

/// What a job is to do.
pub(super) struct JobRequest {
    pub(super) source: TitleSource,
    pub(super) options: TitleOptions,
    pub(super) effort: Effort,
    pub(super) priority: JobPriority,
    /// The name's summary from an earlier run. If it is still valid, no file is read.
    pub(super) summary: Option<Bytes>,
    /// The file's previous path, if it has just been moved.
    pub(super) old_path: Option<PathBuf>,
}

/// A name's titles, and where they came from.
pub(super) enum JobOutput {
    /// The titles were made from their indexes. They come with their summary, if they can have one.
    Indexed(Vec<Prepared>, Option<Bytes>),
    Restored(Box<Restored>),
}

impl JobRequest {
    fn run(
        &self,
        name: &str,
        indexer: &Indexer<'_>,
        total: &Arc<Counters>,
    ) -> anyhow::Result<JobOutput> {
        let Self { source, options, summary, .. } = self;
        if let Some(summary) = summary
            && let Some(restored) = restore(summary, name, source, options, indexer, total)
        {
            return Ok(JobOutput::Restored(Box::new(restored)));
        }
        if let Some(old_path) = &self.old_path {
            indexer.copy_index(old_path, source.path(), options.bitrate)?;
        }
        let titles = prepare(name, source, options, indexer, total)?;
        let summary = summarise(name, source, options, &titles);
        Ok(JobOutput::Indexed(titles, summary))
    }
}

/// One name's job, shared with the thread that runs it.
struct IndexJob {
    name: String,
    effort: Effort,
    priority: JobPriority,
    mount: Arc<Mount>,
    size: u64,
    read_bytes: AtomicU64,
    /// Requested when the job is cancelled or replaced.
    stop: Stop,
}

impl IndexJob {
    /// Whether the job is looking in the state folder for a name that is not yet on offer.
    fn is_loading(&self) -> bool {
        (self.effort, self.priority) == (Effort::Cached, JobPriority::Foreground)
    }
}

struct WorkerPool {
    mount: Weak<Mount>,
    priority: JobPriority,
    size_class: u32,
    threads: Arc<ThreadPool>,
}

pub(super) struct JobResult {
    job: Arc<IndexJob>,
    pub(super) output: anyhow::Result<JobOutput>,
    pub(super) took: Duration,
}

impl JobResult {
    /// Whether the titles were already in the state folder, so that no file had to be indexed.
    pub(super) fn was_indexed(&self) -> bool {
        self.output.is_ok() && self.job.read_bytes.load(Relaxed) == 0
    }
}

/// The jobs that are queued or running. They are stopped when this is dropped.
pub(super) struct IndexJobs {
    pub(super) state: State,
    pub(super) mounts: Arc<Mounts>,
    stats: Arc<SenderStats>,
    pools: Vec<WorkerPool>,
    /// A name has one job at most.
    pending: HashMap<String, Arc<IndexJob>>,
    /// How many pending jobs are in the foreground, and how many are loading. Counted, since every turn asks for both.
    foreground: usize,
    loading: usize,
    result_sender: Sender<JobResult>,
    /// The results of jobs. Pass each to [`Self::finish`].
    pub(super) results: Receiver<JobResult>,
}

impl IndexJobs {
    pub(super) fn new(state: State, stats: &Arc<SenderStats>) -> Self {
        let (result_sender, results) = unbounded();
        Self {
            state,
            mounts: Arc::new(Mounts::new(stats.clock)),
            stats: Arc::clone(stats),
            pools: Vec::new(),
            pending: HashMap::new(),
            foreground: 0,
            loading: 0,
            result_sender,
            results,
        }
    }

    /// Starts a job that prepares the titles of `name`, cancelling any job that the name already has.
    pub(super) fn start(&mut self, name: &str, request: JobRequest) -> anyhow::Result<()> {
        self.cancel(name);
        let JobRequest { effort, priority, .. } = request;
        let size = request.source.size();
        let mount = self.mounts.of(request.source.file().device())?;
        let name = name.to_owned();
        let (read_bytes, stop) = Default::default();
        let job = Arc::new(IndexJob { name, effort, priority, mount, size, read_bytes, stop });
        let pool = self.pool_for(&job)?;
        self.foreground += usize::from(priority == JobPriority::Foreground);
        self.loading += usize::from(job.is_loading());
        self.pending.insert(job.name.clone(), Arc::clone(&job));
        let (state, mounts) = (self.state.clone(), Arc::clone(&self.mounts));
        let (stats, result_sender) = (Arc::clone(&self.stats), self.result_sender.clone());
        pool.spawn_fifo(move || {
            let IndexJob { name, read_bytes, stop, .. } = &*job;
            let indexer = Indexer { state: &state, mounts: &mounts, effort, stop, read_bytes };
            let began = stats.clock.now();
            let output = request.run(name, &indexer, &stats.counters);
            // Sending fails only after `IndexJobs` has been dropped.
            let _ = result_sender.send(JobResult { job, output, took: stats.clock.now() - began });
        });
        Ok(())
    }

    fn pool_for(&mut self, job: &IndexJob) -> anyhow::Result<Arc<ThreadPool>> {
        let (mount, priority) = (Arc::downgrade(&job.mount), job.priority);
        let size_class = size_class(if job.effort == Effort::Full { job.size } else { 0 });
        self.pools.retain(|pool| pool.mount.strong_count() > 0);
        let is_wanted = |pool: &&WorkerPool| {
            pool.mount.ptr_eq(&mount) && (pool.priority, pool.size_class) == (priority, size_class)
        };
        if let Some(pool) = self.pools.iter().find(is_wanted) {
            return Ok(Arc::clone(&pool.threads));
        }
        let mut builder = ThreadPoolBuilder::new().thread_name(|_| "index".into());
        if priority == JobPriority::Background {
            builder = builder.num_threads(1);
        }
        // Lower the threads' priority, so that indexing takes no CPU time from transmission.
        let threads = Arc::new(builder.start_handler(|_| sys::lower_thread_priority()).build()?);
        self.pools.push(WorkerPool { mount, priority, size_class, threads: Arc::clone(&threads) });
        Ok(threads)
    }

    pub(super) fn cancel(&mut self, name: &str) {
        if let Some(job) = self.pending.remove(name) {
            self.foreground -= usize::from(job.priority == JobPriority::Foreground);
            self.loading -= usize::from(job.is_loading());
            job.stop.request();
        }
        // Free the capacity that a start or `chmod -R` needed, which is an entry for every name.
        if self.pending.is_empty() {
            self.pending.shrink_to_fit();
        }
    }

    /// Marks a result's job as finished, and returns its name. Returns `None` if the job was cancelled.
    pub(super) fn finish(&mut self, result: &JobResult) -> Option<String> {
        let IndexJob { name, stop, .. } = &*result.job;
        if stop.requested() {
            return None;
        }
        self.cancel(name);
        Some(name.clone())
    }

    /// The priority of the name's pending job, if it has one.
    pub(super) fn priority_of(&self, name: &str) -> Option<JobPriority> {
        self.pending.get(name).map(|job| job.priority)
    }

    /// Whether no foreground job is left.
    pub(super) fn is_idle(&self) -> bool {
        self.foreground == 0
    }

    /// Whether a job is still looking in the state folder for a name that is not on offer, ignoring stuck mounts.
    pub(super) fn is_loading(&self) -> bool {
        let is_loading = |job: &Arc<IndexJob>| job.is_loading() && !job.mount.is_stuck();
        self.loading > 0 && (self.mounts.stuck().is_none() || self.pending.values().any(is_loading))
    }

    pub(super) fn progress(&self) -> Indexing {
        let reading = self.pending.values().filter(|job| job.effort == Effort::Full);
        let left = reading.map(|job| job.size.saturating_sub(job.read_bytes.load(Relaxed)));
        Indexing { files: self.pending.len(), bytes: left.sum() }
    }
}

impl Drop for IndexJobs {
    fn drop(&mut self) {
        for job in self.pending.values() {
            job.stop.request();
        }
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
