//! Shares the host's port among all of a receiver's viewers; see [`congestion`](super::congestion).

use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use super::congestion::{Allocation, PortCapacity, PortEstimate, allocate};
use super::state_machine::Viewer;

/// How often layers are allocated.
const INTERVAL: Duration = Duration::from_millis(250);
/// How often in a title's first [`STARTING`], while the port's speed is unknown.
const STARTING_INTERVAL: Duration = Duration::from_millis(20);
const STARTING: Duration = Duration::from_secs(2);
/// No scene is taken to need more than this many times its title's mean rate.
const PEAK_FACTOR: f64 = 6.0;

/// The slowest link on the way to a receiver, which all of its titles come through.
///
/// Give each viewer its packets with [`Viewer::handle_arrival`]. Call [`Self::share`] before asking the viewers for
/// their channels, and at [`Self::next_wake`].
#[derive(Debug, Default)]
pub struct Port {
    estimate: PortEstimate,
    /// The rate of all that was last allocated, with the unicast that goes with it.
    used: BitRate,
    next_allocation: Moment,
    /// Whether it has little to spare.
    is_tight: bool,
    limit: Option<BitRate>,
}

impl Port {
    /// Tells each viewer which of its layers to do without, if it is time to allocate them again.
    pub fn share(&mut self, now: Moment, viewers: &mut [&mut Viewer]) {
        if now < self.next_allocation && !viewers.iter().any(|it| it.congestion.is_stale) {
            return;
        }
        for viewer in viewers.iter_mut() {
            let (measurement, unicast_rate) = viewer.read_meters(now);
            self.estimate.handle_measurement(&measurement);
            self.estimate.handle_unicast(now, unicast_rate);
        }
        self.estimate.judge_loss(now, self.used);
        let is_measured = self.estimate.is_measured(now);
        let is_starting = viewers.iter().any(|viewer| viewer.congestion.age(now) < STARTING);
        self.next_allocation =
            now + if is_starting && !is_measured { STARTING_INTERVAL } else { INTERVAL };

        let budget = self.estimate.budget(now);
        self.used = viewers.iter().map(|viewer| viewer.multicast_rate()).sum();
        let peaks: BitRate = viewers.iter().map(|viewer| peak_need(viewer)).sum();
        // A port with room for every layer and every peak needs no closer look.
        let mut allocations = vec![Allocation::default(); viewers.len()];
        if self.used + peaks > budget {
            let demands: Vec<_> =
                viewers.iter_mut().map(|viewer| viewer.port_demand(now)).collect();
            let capacity = PortCapacity { speed: self.estimate.speed(), budget, is_measured };
            (allocations, self.used) = allocate(&demands, capacity);
        }
        self.is_tight = allocations.iter().any(|allocation| allocation.limit.is_some());
        for (viewer, allocation) in viewers.iter_mut().zip(allocations) {
            viewer.handle_allocation(now, allocation);
        }
        let mut states = viewers.iter().filter_map(|viewer| viewer.congestion.port_state());
        let is_too_slow = states.any(|port| port.bps.is_some() && !port.unheard.is_empty());
        self.limit = is_too_slow.then_some(budget);
    }

    /// When to call [`Self::share`] again, if nothing happens before.
    pub fn next_wake(&self) -> Moment {
        if self.is_tight { self.next_allocation } else { Moment::NEVER }
    }

    /// The rate that the viewers are held to, while that is too little for all the layers that they want.
    pub(crate) fn limit(&self) -> Option<BitRate> {
        self.limit
    }
}

/// More than a viewer's readers will need in any scene.
fn peak_need(viewer: &Viewer) -> BitRate {
    let Some(timeline) = viewer.frames.timeline() else { return BitRate::ZERO };
    let speeds: f64 = viewer.readers.playing().map(|playout| f64::from(playout.speed())).sum();
    timeline.mean_rate() * (speeds * PEAK_FACTOR)
}
