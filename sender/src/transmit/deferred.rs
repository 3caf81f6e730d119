//! Retries bursts that fell due before their frames had been read from a remote mount, as happens after a restart.

use std::collections::VecDeque;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::packetizer::ActiveTitle;
use super::socket::SendSocket;
use crate::schedule::Burst;
use crate::stats::Counter;

const RETRY_INTERVAL: Duration = Duration::from_millis(2);
/// A burst whose frame has not been read within this time is dropped, and counted as a send error.
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_BURSTS: usize = 1024;

struct DeferredBurst {
    expires: Moment,
    burst: Burst,
    active: ActiveTitle,
}

#[derive(Default)]
pub(super) struct DeferredBursts {
    bursts: VecDeque<DeferredBurst>,
    next_retry: Moment,
}

impl DeferredBursts {
    /// Queues a burst and starts reading its frame. If the queue is full or the mount hangs, drops the burst.
    pub(super) fn push(&mut self, now: Moment, burst: Burst, active: ActiveTitle) {
        let packetizer = &active.packetizer;
        if self.bursts.len() >= MAX_BURSTS || packetizer.title.index.mount.is_stuck() {
            return packetizer.title.counters.add(Counter::SendErrors, 1);
        }
        packetizer.start_remote_read(now, burst.frame);
        self.bursts.push_back(DeferredBurst { expires: now + TIMEOUT, burst, active });
    }

    /// Moves the bursts whose frames have been read into the socket's buffer, while that has room.
    pub(super) fn retry(&mut self, now: Moment, socket: &mut SendSocket) {
        if now < self.next_wake() {
            return;
        }
        self.next_retry = now + RETRY_INTERVAL;
        self.bursts.retain(|DeferredBurst { expires, burst, active }| {
            if now >= *expires {
                active.packetizer.title.counters.add(Counter::SendErrors, 1);
                return false;
            }
            !(socket.has_room() && socket.load(now, burst, active))
        });
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.bursts.is_empty() { Moment::NEVER } else { self.next_retry }
    }
}
