//! Congestion control: how much this host's port carries, and which layers of its titles fit.
//!
//! It is receiver-driven layered multicast, except that the viewer seldom has to overflow its port to
//! learn what fits. The spacing of packets gives the port's speed, and the sender or the catalogue
//! says what each layer carries. Loss covers the rest, such as a download on the same port.

mod choice;
mod estimate;
mod meter;

use std::time::Duration;

pub(super) use choice::{LayerWant, Verdict, Wants};
use choice::{Room, choose};
use estimate::Estimate;
use fuzzycast_common::units::{BitRate, Moment};
pub use meter::Arrival;
pub(super) use meter::{Meter, Reading, TRAIN, is_overflow};

use super::Viewer;

/// How often the layers are chosen, and how often while a title is new and the port's speed unknown.
const INTERVAL: Duration = Duration::from_millis(250);
const FIRST_INTERVAL: Duration = Duration::from_millis(20);
const STARTING: Duration = Duration::from_secs(2);

/// The link that all of a receiver's titles come through.
///
/// Give each viewer its packets with [`Viewer::handle_arrival`]. Call [`Self::share`] before asking
/// the viewers for their channels, and at [`Self::next_wake`].
#[derive(Debug, Default)]
pub struct Port {
    estimate: Estimate,
    /// The rate of all that was last chosen, with the unicast that goes with it.
    used: BitRate,
    next_choice: Moment,
    /// Whether it has little to spare.
    is_tight: bool,
    limit: Option<BitRate>,
}

impl Port {
    /// Tells each viewer which of its layers to go without, if it is time to choose again.
    pub fn share(&mut self, now: Moment, viewers: &mut [&mut Viewer]) {
        if now < self.next_choice && !viewers.iter().any(|viewer| viewer.hearing.has_news) {
            return;
        }
        for viewer in viewers.iter_mut() {
            let (reading, unicast_rate) = viewer.read_meters(now);
            self.estimate.handle_reading(&reading);
            self.estimate.handle_unicast(now, unicast_rate);
        }
        self.estimate.judge_loss(now, self.used);
        let is_measured = self.estimate.is_measured(now);
        let is_starting = viewers.iter().any(|viewer| viewer.hearing.age(now) < STARTING);
        self.next_choice =
            now + if is_measured || !is_starting { INTERVAL } else { FIRST_INTERVAL };

        let room =
            Room { speed: self.estimate.speed(), budget: self.estimate.budget(now), is_measured };
        self.used = viewers.iter().map(|viewer| viewer.multicast_rate()).sum();
        let peaks: BitRate = viewers.iter().map(|viewer| viewer.peak_need()).sum();
        let verdicts = if self.used + peaks <= room.budget {
            vec![Verdict::default(); viewers.len()]
        } else {
            let wants: Vec<_> =
                viewers.iter_mut().map(|viewer| viewer.wants_of_port(now)).collect();
            let (verdicts, used) = choose(&wants, room);
            self.used = used;
            verdicts
        };
        self.is_tight = verdicts.iter().any(|verdict| verdict.limit.is_some());
        for (viewer, verdict) in viewers.iter_mut().zip(verdicts) {
            viewer.handle_verdict(now, verdict);
        }
        let mut reports = viewers.iter().filter_map(|viewer| viewer.hearing.report());
        self.limit = reports
            .any(|port| port.bps.is_some() && !port.unheard.is_empty())
            .then_some(room.budget);
    }

    /// When to call [`Self::share`] again, if nothing happens before.
    pub fn next_wake(&self) -> Moment {
        if self.is_tight { self.next_choice } else { Moment::NEVER }
    }

    /// The rate that the viewers are held to, while that is too little for all that they want.
    pub(crate) fn limit(&self) -> Option<BitRate> {
        self.limit
    }
}
