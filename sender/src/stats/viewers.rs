//! Who is watching a title, as far as the sender can tell.

use std::collections::HashMap;
use std::net::IpAddr;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;

use crate::admission::MAX_LEASES;

/// A viewer's address, and the id of its lease or its flow. The id is zero for a viewer that has neither.
pub(crate) type ViewerId = (IpAddr, LeaseId);

/// One title's viewers, each with the time at which it stops being counted. This overlaps with the lease book, but
/// also has viewers without leases, and is read under the lineup's lock, where the book's lock may not be taken.
#[derive(Debug, Default)]
pub(crate) struct RecentViewers(Mutex<HashMap<ViewerId, Moment>>);

impl RecentViewers {
    /// Counts a viewer up to the time `until`. New viewers beyond [`MAX_LEASES`] go uncounted, which bounds memory.
    pub(crate) fn insert(&self, viewer: ViewerId, until: Moment) {
        let mut viewers = self.0.lock();
        if viewers.len() < MAX_LEASES || viewers.contains_key(&viewer) {
            viewers.insert(viewer, until);
        }
    }

    pub(crate) fn remove(&self, viewer: ViewerId) {
        self.0.lock().remove(&viewer);
    }

    /// Drops the viewers that have expired, and counts the rest for each address.
    pub(crate) fn count_by_address(&self, now: Moment) -> HashMap<IpAddr, usize> {
        let mut viewers = self.0.lock();
        viewers.retain(|_, until| now < *until);
        if viewers.is_empty() {
            viewers.shrink_to_fit();
        }
        let mut counts = HashMap::new();
        for (address, _) in viewers.keys() {
            *counts.entry(*address).or_default() += 1;
        }
        counts
    }

    pub(crate) fn is_empty(&self, now: Moment) -> bool {
        self.count_by_address(now).is_empty()
    }
}
