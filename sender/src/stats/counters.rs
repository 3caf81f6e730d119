//! Event and byte counters, for each title and for the whole sender.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// Bytes multicast, with Ethernet, IPv4 and UDP headers.
    MulticastBytes,
    /// Bytes of HTTP response bodies.
    UnicastBytes,
    /// Block requests that were marked urgent, which replace lost multicast packets.
    Repairs,
    RefusedLeases,
    RefusedFlows,
    /// Frames whose last packet left after its deadline, which includes the pacer's share of the guard.
    LateFrames,
    /// Frames that were booked for a lease, and dropped because the pacer was too far behind.
    ShedFrames,
    /// Bursts that could not be read or sent.
    SendErrors,
}

/// The counts of one title, or of a whole sender.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    counts: [AtomicU64; Counter::SendErrors as usize + 1],
    /// The multicast and unicast byte counts at the last call of [`Self::take_sent`].
    reported: [AtomicU64; 2],
    /// For a title's counters, the sender's. Each addition goes to those too.
    total: Option<Arc<Counters>>,
}

impl Counters {
    pub(crate) fn part_of(total: &Arc<Self>) -> Self {
        Self { total: Some(Arc::clone(total)), ..Self::default() }
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.counts[counter as usize].fetch_add(amount, Relaxed);
        if let Some(total) = &self.total {
            total.add(counter, amount);
        }
    }

    /// The bytes sent since the last call, as `[multicast, unicast]`.
    pub(crate) fn take_sent(&self) -> [u64; 2] {
        [Counter::MulticastBytes, Counter::UnicastBytes].map(|counter| {
            let bytes = self.get(counter);
            bytes.saturating_sub(self.reported[counter as usize].swap(bytes, Relaxed))
        })
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.counts[counter as usize].load(Relaxed)
    }
}
