//! The store writer: a thread for each title, which puts frames into its [`SharedStore`] and recovers them by FEC.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{ByteSize, PlayTime};

use super::recovery::recover;
use super::{BufferLayout, Failure, FrameBuffer, SharedStore};
use crate::catalogue::Offer;
use crate::store::{BufferPolicy, MappedMedium, Store};
use crate::viewer::Recovery;
use crate::waker::Waker;

/// Room in the queue that frames may not take, so that other jobs are never dropped.
const RESERVE: usize = 4;

/// A title's share of the memory, in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemoryBudget {
    /// For frames that are being reassembled, and as many again for whole ones on their way to the store.
    pub(crate) in_flight: usize,
    /// For the store's cache.
    pub(crate) cached: usize,
}

impl MemoryBudget {
    pub(crate) fn new(memory: ByteSize, buffer_len: usize) -> Self {
        let frames = usize::try_from(memory.0 / buffer_len as u64).unwrap_or(usize::MAX);
        // Four fetches can bring 32 frames at once, which is 2 MB at most.
        let in_flight = (frames / 8).clamp(32, 4096);
        Self { in_flight, cached: frames.saturating_sub(2 * in_flight).max(frames / 2).max(2) }
    }
}

pub(crate) enum StoreJob {
    /// Stores a whole frame that has passed its check, or else part of a frame.
    Add {
        buffer: FrameBuffer,
        is_checked: bool,
    },
    Recover(Arc<Offer>, BufferLayout, Recovery),
    /// Only applies the floor and the capacity that come with every job.
    Resize,
    /// Carries on after a disk error. Submit it with a floor past the last frame, to drop everything.
    Clear,
    /// Finds out whether the disk takes writes again.
    ProbeDisk,
}

/// A job, with the viewer's floor and the cache's capacity at the time. The store takes those from here, and decides
/// neither itself.
struct QueuedJob {
    job: StoreJob,
    floor: FrameIndex,
    capacity: usize,
}

pub(crate) enum WriterEvent {
    /// A recovery is over, and these of its frames have passed their checks and are in the store.
    Recovered(Recovery, Vec<(FrameIndex, PlayTime)>),
    /// A frame could not be stored. No more will be until [`StoreJob::Clear`].
    DiskError(io::Error),
    /// The disk has passed a [`StoreJob::ProbeDisk`].
    DiskWorks,
}

/// The socket thread's end of the writer. Nothing here blocks.
pub(crate) struct StoreWriter {
    pub(crate) shared_store: Arc<SharedStore>,
    buffer_len: usize,
    budget: MemoryBudget,
    jobs: Sender<QueuedJob>,
    /// Jobs are sent in batches, so that the thread wakes once for many.
    pending: Vec<QueuedJob>,
    used_buffers: Receiver<Vec<u8>>,
    events: Receiver<WriterEvent>,
    failure: Sender<Failure>,
}

impl StoreWriter {
    pub(crate) fn start(
        dir: &Path,
        policy: BufferPolicy,
        buffer_len: usize,
        budget: MemoryBudget,
        waker: Arc<Waker>,
    ) -> io::Result<Self> {
        let store = Store::new(MappedMedium::new(dir, buffer_len), policy, budget.cached);
        let shared_store = Arc::new(SharedStore::new(store));
        let (jobs, queue) = bounded(budget.in_flight + RESERVE);
        let (recycle, used_buffers) = bounded(budget.in_flight);
        let (notify, events) = bounded(RESERVE);
        let (failure, final_failure) = bounded(1);
        let store = Arc::clone(&shared_store);
        let mut worker =
            WriterThread { store, dir: dir.into(), recycle, notify, waker, has_failed: false };
        thread::Builder::new().name("store".into()).spawn(move || {
            queue.into_iter().for_each(|job| worker.run(job));
            let stopped = |_| Failure("the receiver has stopped".into());
            let failure = final_failure.try_recv().unwrap_or_else(stopped);
            worker.store.change(|contents| contents.failure = Some(failure));
        })?;
        let pending = Vec::new();
        Ok(Self { shared_store, buffer_len, budget, jobs, pending, used_buffers, events, failure })
    }

    pub(crate) fn buffer_len(&self) -> usize {
        self.buffer_len
    }

    pub(crate) fn budget(&self) -> MemoryBudget {
        self.budget
    }

    /// Whether the queue has room for a frame. If not, the disk is behind.
    pub(crate) fn has_room(&self) -> bool {
        let waiting = self.jobs.len() + self.pending.len();
        waiting < self.budget.in_flight && self.jobs.capacity() > Some(waiting + RESERVE)
    }

    /// A buffer that the store has finished with, or else a new one.
    pub(crate) fn spare_buffer(&self) -> Vec<u8> {
        self.used_buffers.try_recv().unwrap_or_default()
    }

    /// Queues a job, before which the store drops the frames below `floor`. Except for a recovery or a clearing, check
    /// [`Self::has_room`] first.
    pub(crate) fn submit(&mut self, job: StoreJob, floor: FrameIndex) {
        self.pending.push(QueuedJob { job, floor, capacity: self.budget.cached });
        if self.pending.len() >= self.budget.in_flight / 4 {
            self.dispatch();
        }
    }

    /// Sends the queued jobs to the thread. Call it before waiting for anything.
    pub(crate) fn dispatch(&mut self) {
        self.pending.drain(..).for_each(|job| _ = self.jobs.try_send(job));
    }

    /// Changes the title's share of the memory. If the queue is full, the store learns of it with the next job.
    pub(crate) fn set_budget(&mut self, budget: MemoryBudget, floor: FrameIndex) {
        let has_changed = budget != self.budget;
        self.budget = budget;
        if has_changed && self.has_room() {
            self.submit(StoreJob::Resize, floor);
            self.used_buffers.try_iter().for_each(drop);
        }
    }

    /// Waits until every job so far has been done.
    #[cfg(fuzzing)]
    pub(crate) fn flush(&mut self, floor: FrameIndex) {
        self.submit(StoreJob::Resize, floor);
        self.dispatch();
        while !self.jobs.is_empty() {
            thread::sleep(std::time::Duration::from_micros(20));
        }
    }

    pub(crate) fn poll_event(&self) -> Option<WriterEvent> {
        self.events.try_recv().ok()
    }

    /// No more frames will come. Readers get those that have, and then this failure.
    pub(crate) fn finish(mut self, failure: Failure) {
        self.dispatch();
        let _ = self.failure.try_send(failure);
    }
}

struct WriterThread {
    store: Arc<SharedStore>,
    dir: PathBuf,
    recycle: Sender<Vec<u8>>,
    notify: Sender<WriterEvent>,
    waker: Arc<Waker>,
    /// Whether the disk has failed since the last [`StoreJob::Clear`].
    has_failed: bool,
}

impl WriterThread {
    fn run(&mut self, queued: QueuedJob) {
        self.has_failed &= !matches!(queued.job, StoreJob::Clear);
        let result = if self.has_failed { Ok(Vec::new()) } else { self.write(&queued) };
        let recovered = result.unwrap_or_else(|error| {
            self.has_failed = true;
            self.notify(WriterEvent::DiskError(error));
            Vec::new()
        });
        match queued.job {
            StoreJob::Add { buffer, .. } => _ = self.recycle.try_send(buffer.bytes),
            // Readers see the frames only after the event, so the viewer learns of a frame before a reader takes it.
            StoreJob::Recover(.., recovery) => {
                self.notify(WriterEvent::Recovered(recovery, recovered.clone()));
                self.store.change(|it| {
                    recovered.iter().for_each(|(frame, _)| _ = it.hidden.remove(frame))
                });
            }
            StoreJob::ProbeDisk if probe_disk(&self.dir).is_ok() => {
                self.notify(WriterEvent::DiskWorks)
            }
            StoreJob::Resize | StoreJob::Clear | StoreJob::ProbeDisk => {}
        }
    }

    /// Does the part of a job that may fail on the disk. Returns the frames that it has recovered.
    fn write(
        &self,
        QueuedJob { job, floor, capacity }: &QueuedJob,
    ) -> io::Result<Vec<(FrameIndex, PlayTime)>> {
        self.store.change(|contents| {
            contents.discard_before(*floor);
            if contents.store.capacity() != *capacity {
                contents.store.set_capacity(*capacity)?;
            }
            match job {
                StoreJob::Add { buffer, is_checked } => contents.add(buffer, *is_checked),
                _ => Ok(()),
            }
        })?;
        match job {
            StoreJob::Recover(offer, layout, recovery) => {
                recover(&self.store, offer, *layout, recovery)
            }
            _ => Ok(Vec::new()),
        }
    }

    fn notify(&self, event: WriterEvent) {
        if self.notify.send(event).is_ok() {
            self.waker.wake();
        }
    }
}

fn probe_disk(dir: &Path) -> io::Result<()> {
    /// A disk with less room than this would fail again at once.
    const TRIAL_BYTES: u64 = 1 << 20;
    std::fs::create_dir_all(dir)?;
    io::copy(&mut io::repeat(0).take(TRIAL_BYTES), &mut tempfile::tempfile_in(dir)?).map(drop)
}
