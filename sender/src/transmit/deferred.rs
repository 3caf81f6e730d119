//! Bursts that fell due before their remote mount had given their frames, as the first after a restart do.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::socket::SendSocket;
use super::{Packetizer, read_ahead};
use crate::schedule::Burst;
use crate::stats::Counter;

/// They are tried this often,
const EVERY: Duration = Duration::from_millis(2);
/// for this long,
const PATIENCE: Duration = Duration::from_secs(1);
/// and there are this many at most.
const MAX_BURSTS: usize = 1024;

struct Waiting {
    until: Moment,
    burst: Burst,
    packetizer: Arc<Packetizer>,
    group: IpAddr,
}

#[derive(Default)]
pub(super) struct Deferred {
    bursts: VecDeque<Waiting>,
    next_try: Moment,
}

impl Deferred {
    pub(super) fn push(
        &mut self,
        now: Moment,
        burst: Burst,
        packetizer: &Arc<Packetizer>,
        group: IpAddr,
    ) {
        if self.bursts.len() >= MAX_BURSTS || packetizer.title.index.mount.is_stuck() {
            return packetizer.title.counters.add(Counter::SendErrors, 1);
        }
        read_ahead::read_remote(now, packetizer, burst.frame);
        self.bursts.push_back(Waiting {
            until: now + PATIENCE,
            burst,
            packetizer: Arc::clone(packetizer),
            group,
        });
    }

    /// Loads those that have been read by now, as far as there is room.
    pub(super) fn retry(&mut self, now: Moment, socket: &mut SendSocket) {
        if now < self.next_wake() {
            return;
        }
        self.next_try = now + EVERY;
        self.bursts.retain(|Waiting { until, burst, packetizer, group }| {
            if now >= *until {
                packetizer.title.counters.add(Counter::SendErrors, 1);
                return false;
            }
            !(socket.has_room() && socket.load(now, burst, packetizer, *group))
        });
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.bursts.is_empty() { Moment::NEVER } else { self.next_try }
    }
}
