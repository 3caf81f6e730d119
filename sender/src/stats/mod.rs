//! Counters and health flags, which any thread updates and `status` reports.

mod counters;
mod viewers;

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

pub(crate) use counters::{Counter, Counters};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::{BitRate, Clock, Moment};
use parking_lot::Mutex;
pub(crate) use viewers::{RecentViewers, ViewerId};

/// The socket thread turns twice a second or more. After this long, it is stuck.
const STUCK: Duration = Duration::from_secs(5);

/// What is still to be indexed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct Indexing {
    pub(crate) files: usize,
    /// Of those that must be read.
    pub(crate) bytes: u64,
}

/// The signs of life of a whole sender, which all its threads share.
pub(crate) struct SenderStats {
    /// Audiences go by this.
    pub(crate) clock: Clock,
    pub(crate) counters: Arc<Counters>,
    /// When the socket thread last turned, in nanoseconds.
    beat: AtomicU64,
    link_down: AtomicBool,
    /// What is left for newcomers, in bits a second.
    pub(crate) headroom_bps: AtomicU64,
    pub(crate) indexing: Mutex<Indexing>,
    /// Why some of the library cannot be watched.
    library_trouble: Mutex<Option<String>>,
    complaints: Mutex<Throttle>,
}

impl SenderStats {
    pub(crate) const STARTING: &str = "no title is ready yet";

    pub(crate) fn new() -> Self {
        Self {
            clock: Clock::start(),
            counters: Arc::default(),
            beat: AtomicU64::new(0),
            link_down: AtomicBool::new(false),
            headroom_bps: AtomicU64::new(0),
            indexing: Mutex::default(),
            library_trouble: Mutex::new(Some(Self::STARTING.into())),
            complaints: Mutex::default(),
        }
    }

    pub(crate) fn set_library(&self, indexing: Indexing, trouble: Option<String>) {
        *self.indexing.lock() = indexing;
        *self.library_trouble.lock() = trouble;
    }

    /// The socket thread has turned.
    pub(crate) fn beat(&self, now: Moment, link_down: bool) {
        self.beat.store(now.as_nanos(), Relaxed);
        self.link_down.store(link_down, Relaxed);
    }

    pub(crate) fn set_headroom(&self, headroom: BitRate) {
        self.headroom_bps.store(headroom.bps() as u64, Relaxed);
    }

    /// Whether the socket thread has stopped turning.
    pub(crate) fn is_stuck(&self) -> bool {
        self.clock.now() > Moment::from_nanos(self.beat.load(Relaxed)) + STUCK
    }

    /// Why some or all titles cannot be watched, if that is so.
    pub(crate) fn trouble(&self) -> Option<String> {
        if self.is_stuck() {
            Some("the socket thread is stuck, most likely on a local disk".into())
        } else if self.link_down.load(Relaxed) {
            Some("the interface is down".into())
        } else {
            self.library_trouble.lock().clone()
        }
    }

    /// Counts a viewer who was turned away, and now and then says so.
    pub(crate) fn refuse(
        &self,
        name: &str,
        counters: &Counters,
        count: Counter,
        why: &dyn Display,
    ) {
        counters.add(count, 1);
        if self.complaints.lock().allows(self.clock.now()) {
            log::warn!("refusing a viewer of {name}: {why:#}");
        }
    }
}
