//! What the operator sees: counts, the status page, metrics and health.

mod audience;
mod metrics;
mod monitor;
mod report;
mod tally;

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

pub(crate) use audience::{Audience, Visitor};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::{BitRate, Clock, Moment};
pub(crate) use monitor::Monitor;
use parking_lot::Mutex;
pub(crate) use tally::{Count, Tally};

use crate::lineup::Title;

/// The socket thread turns twice a second or more. After this long, it is stuck.
const STUCK: Duration = Duration::from_secs(5);

/// The signs of life of a whole sender, which all its threads share.
pub(crate) struct Vitals {
    /// Audiences go by this.
    pub(crate) clock: Clock,
    pub(crate) tally: Arc<Tally>,
    /// When the socket thread last turned, in nanoseconds.
    beat: AtomicU64,
    link_down: AtomicBool,
    /// What is left for newcomers, in bits a second.
    headroom_bps: AtomicU64,
    complaints: Mutex<Throttle>,
}

impl Vitals {
    pub(crate) fn new() -> Self {
        let (tally, beat, link_down, headroom_bps, complaints) = Default::default();
        Self { clock: Clock::start(), tally, beat, link_down, headroom_bps, complaints }
    }

    /// The socket thread has turned.
    pub(crate) fn beat(&self, now: Moment, link_down: bool) {
        self.beat.store(now.as_nanos(), Relaxed);
        self.link_down.store(link_down, Relaxed);
    }

    pub(crate) fn set_headroom(&self, headroom: BitRate) {
        self.headroom_bps.store(headroom.bps() as u64, Relaxed);
    }

    /// Why nothing is being sent, if that is so.
    fn trouble(&self) -> Option<&'static str> {
        if self.clock.now() > Moment::from_nanos(self.beat.load(Relaxed)) + STUCK {
            Some("the socket thread is stuck, most likely on the library's disk")
        } else {
            self.link_down.load(Relaxed).then_some("the interface is down")
        }
    }

    /// Counts a viewer who was turned away, and now and then says so.
    pub(crate) fn refuse(&self, title: &Title, count: Count, why: &dyn Display) {
        title.tally.add(count, 1);
        if self.complaints.lock().allows(self.clock.now()) {
            log::warn!("refusing a viewer of {}: {why:#}", title.listing.name);
        }
    }
}
