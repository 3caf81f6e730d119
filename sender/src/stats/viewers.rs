//! Who is watching a title, as far as the sender can tell.

use std::collections::HashMap;
use std::net::IpAddr;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;

/// As many as there can be leases. Any more go uncounted.
const MAX_VISITORS: usize = 20_000;

/// A viewer's address, and its lease or its flow.
pub(crate) type ViewerId = (IpAddr, LeaseId);

/// Each viewer, and until when it counts.
#[derive(Debug, Default)]
pub(crate) struct RecentViewers(Mutex<HashMap<ViewerId, Moment>>);

impl RecentViewers {
    pub(crate) fn note(&self, visitor: ViewerId, until: Moment) {
        let mut visitors = self.0.lock();
        if visitors.len() < MAX_VISITORS || visitors.contains_key(&visitor) {
            visitors.insert(visitor, until);
        }
    }

    pub(crate) fn forget(&self, visitor: ViewerId) {
        self.0.lock().remove(&visitor);
    }

    /// How many viewers each address has. Those whose time is up are forgotten.
    pub(crate) fn census(&self, now: Moment) -> HashMap<IpAddr, usize> {
        let (mut visitors, mut census) = (self.0.lock(), HashMap::new());
        visitors.retain(|_, until| now < *until);
        visitors.keys().for_each(|(address, _)| *census.entry(*address).or_default() += 1);
        if visitors.is_empty() {
            visitors.shrink_to_fit();
        }
        census
    }

    pub(crate) fn is_empty(&self, now: Moment) -> bool {
        self.census(now).is_empty()
    }
}
