//! Counters and health flags, which any thread updates and `status` reports.

mod counters;
mod viewers;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

pub(crate) use counters::{Counter, Counters};
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;
pub(crate) use viewers::{RecentViewers, ViewerId};

/// The socket thread's loop runs at least twice a second. After this long without a heartbeat, it counts as stuck.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(5);

/// What is still to be indexed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct Indexing {
    pub(crate) files: usize,
    /// The bytes that are still to be read, from the files that must be read in full.
    pub(crate) bytes: u64,
}

/// The counters and health of a whole sender, which all its threads share.
pub(crate) struct SenderStats {
    /// The clock that the sender's threads share. It starts with the sender, so it also gives the uptime.
    pub(crate) clock: Clock,
    pub(crate) counters: Arc<Counters>,
    /// When the socket thread's loop last ran, in nanoseconds on `clock`.
    heartbeat_ns: AtomicU64,
    link_down: AtomicBool,
    /// The rate left for new viewers, copied from admission so that `status` never takes the rate controller's lock.
    pub(crate) headroom_bps: AtomicU64,
    pub(crate) indexing: Mutex<Indexing>,
    /// Why some of the library cannot be watched, or `None` if all of it can.
    library_trouble: Mutex<Option<String>>,
}

impl SenderStats {
    pub(crate) const STARTING: &str = "no title is ready yet";

    pub(crate) fn new() -> Self {
        Self {
            clock: Clock::start(),
            counters: Arc::default(),
            heartbeat_ns: AtomicU64::new(0),
            link_down: AtomicBool::new(false),
            headroom_bps: AtomicU64::new(0),
            indexing: Mutex::default(),
            library_trouble: Mutex::new(Some(Self::STARTING.into())),
        }
    }

    pub(crate) fn set_library(&self, indexing: Indexing, trouble: Option<String>) {
        *self.indexing.lock() = indexing;
        *self.library_trouble.lock() = trouble;
    }

    /// Called by the socket thread on each pass of its loop.
    pub(crate) fn heartbeat(&self, now: Moment, link_down: bool) {
        self.heartbeat_ns.store(now.as_nanos(), Relaxed);
        self.link_down.store(link_down, Relaxed);
    }

    /// Whether the socket thread's heartbeat has stopped.
    pub(crate) fn is_stuck(&self) -> bool {
        self.clock.now() > Moment::from_nanos(self.heartbeat_ns.load(Relaxed)) + HEARTBEAT_TIMEOUT
    }

    /// Why some or all titles cannot be watched, or `None` if the sender is healthy.
    pub(crate) fn trouble(&self) -> Option<String> {
        if self.is_stuck() {
            Some("the socket thread is stuck, most likely on a local disk".into())
        } else if self.link_down.load(Relaxed) {
            Some("the interface is down".into())
        } else {
            self.library_trouble.lock().clone()
        }
    }
}
