//! The threads that index and plan titles. There is a pool for each mount, size class and priority, so that a small new
//! file never waits for a mount that hangs, for a large file, or for a check of a title that is already on offer.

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
use fuzzycast_common::units::Clock;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::library::{Effort, Indexer, Mount, Mounts};
use crate::lineup::prepare::{Prepared, TitleSpec};
use crate::lineup::summary::summarise;
use crate::state::State;
use crate::stats::Indexing;

/// The upper end of the first size class. Such a file is read within a few seconds, even over gigabit Ethernet.
const SMALL_BYTES: u64 = 256 << 20;
/// Each further size class ends at this many times the size at which the previous one does.
const CLASS_FACTOR: u64 = 16;

/// Jobs of one size class share threads, so a job may wait for others of its class.
fn size_class(bytes_to_read: u64) -> u32 {
    let small_files = bytes_to_read.saturating_sub(1) / SMALL_BYTES;
    small_files.checked_ilog(CLASS_FACTOR).map_or(0, |log| log + 1)
}

/// Whether viewers have to wait for a job before they can watch its titles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum JobPriority {
    Foreground,
    /// The name stays on offer meanwhile. These jobs run one at a time, since `chmod -R` starts one for every file.
    Background,
}

/// What a job is to do.
pub(super) struct JobRequest {
    pub(super) spec: TitleSpec,
    pub(super) effort: Effort,
    pub(super) priority: JobPriority,
    /// The file's previous path, if it has just been moved.
    pub(super) old_path: Option<PathBuf>,
}

/// The titles under one name: a film, a subtitle track or a story's portions.
pub(super) struct JobOutput {
    pub(super) titles: Vec<Prepared>,
    /// `None` for a story or an always-on title.
    pub(super) summary: Option<Bytes>,
}

/// One name's job, shared with the thread that runs it.
struct IndexJob {
    request: JobRequest,
    mount: Arc<Mount>,
    read_bytes: AtomicU64,
    /// Requested when the job is cancelled or replaced.
    stop: Stop,
}

impl IndexJob {
    fn run(&self, state: &State, mounts: &Mounts) -> anyhow::Result<JobOutput> {
        let Self { request, read_bytes, stop, .. } = self;
        let JobRequest { spec, old_path, .. } = request;
        let indexer = &Indexer { state, mounts, effort: request.effort, stop, read_bytes };
        if let Some(old_path) = old_path {
            indexer.copy_index(old_path, spec.source.path(), spec.options.bitrate)?;
        }
        let titles = spec.prepare(indexer)?;
        let summary = summarise(spec, &titles);
        Ok(JobOutput { titles, summary })
    }

    /// Whether the job is looking in the state folder for a name that is not yet on offer.
    fn is_loading(&self) -> bool {
        (self.request.effort, self.request.priority) == (Effort::Cached, JobPriority::Foreground)
    }

    /// The bytes that the job has yet to read, if it may read its files in full, and otherwise zero.
    fn bytes_left(&self) -> u64 {
        let JobRequest { spec, effort: Effort::Full, .. } = &self.request else { return 0 };
        spec.source.size().saturating_sub(self.read_bytes.load(Relaxed))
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
    pub(super) fn read_bytes(&self) -> u64 {
        self.job.read_bytes.load(Relaxed)
    }
}

/// The jobs that are queued or running. They are stopped when this is dropped.
pub(super) struct IndexJobs {
    pub(super) state: State,
    pub(super) mounts: Arc<Mounts>,
    clock: Clock,
    pools: Vec<WorkerPool>,
    /// A name has one job at most.
    pending: HashMap<String, Arc<IndexJob>>,
    /// How many pending jobs are in the foreground, and how many are loading. The main loop asks for both on each turn.
    foreground: usize,
    loading: usize,
    result_sender: Sender<JobResult>,
    /// The results of jobs. Pass each to [`Self::finish`].
    pub(super) results: Receiver<JobResult>,
}

impl IndexJobs {
    pub(super) fn new(state: State, clock: Clock) -> Self {
        let (result_sender, results) = unbounded();
        Self {
            state,
            mounts: Arc::new(Mounts::new(clock)),
            clock,
            pools: Vec::new(),
            pending: HashMap::new(),
            foreground: 0,
            loading: 0,
            result_sender,
            results,
        }
    }

    /// Starts a job, cancelling any job that its name already has.
    pub(super) fn start(&mut self, request: JobRequest) -> anyhow::Result<()> {
        self.cancel(&request.spec.name);
        let mount = self.mounts.of(request.spec.source.file().device())?;
        let job =
            Arc::new(IndexJob { request, mount, read_bytes: 0.into(), stop: Stop::default() });
        let pool = self.pool_for(&job)?;
        self.foreground += usize::from(job.request.priority == JobPriority::Foreground);
        self.loading += usize::from(job.is_loading());
        self.pending.insert(job.request.spec.name.clone(), Arc::clone(&job));
        let (state, mounts) = (self.state.clone(), Arc::clone(&self.mounts));
        let (clock, result_sender) = (self.clock, self.result_sender.clone());
        pool.spawn_fifo(move || {
            let began = clock.now();
            let output = job.run(&state, &mounts);
            // Sending fails only after `IndexJobs` has been dropped.
            let _ = result_sender.send(JobResult { job, output, took: clock.now() - began });
        });
        Ok(())
    }

    fn pool_for(&mut self, job: &IndexJob) -> anyhow::Result<Arc<ThreadPool>> {
        let (mount, priority) = (Arc::downgrade(&job.mount), job.request.priority);
        let size_class = size_class(job.bytes_left());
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
            self.foreground -= usize::from(job.request.priority == JobPriority::Foreground);
            self.loading -= usize::from(job.is_loading());
            job.stop.request();
        }
        // At the start, or after `chmod -R`, the map grows to hold every name. Give that memory back.
        if self.pending.is_empty() {
            self.pending.shrink_to_fit();
        }
    }

    /// Marks a result's job as finished, and returns its name. Returns `None` if the job was cancelled.
    pub(super) fn finish(&mut self, result: &JobResult) -> Option<String> {
        let IndexJob { request, stop, .. } = &*result.job;
        if stop.requested() {
            return None;
        }
        self.cancel(&request.spec.name);
        Some(request.spec.name.clone())
    }

    /// The priority of the name's pending job, if it has one.
    pub(super) fn priority_of(&self, name: &str) -> Option<JobPriority> {
        self.pending.get(name).map(|job| job.request.priority)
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
        let bytes = self.pending.values().map(|job| job.bytes_left()).sum();
        Indexing { files: self.pending.len(), bytes }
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
