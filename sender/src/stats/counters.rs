use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Something that is counted.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// With Ethernet, IPv4 and UDP headers.
    MulticastBytes,
    /// Of HTTP's bodies.
    UnicastBytes,
    /// Urgent requests, which mend a broadcast that is being watched.
    Repairs,
    RefusedLeases,
    RefusedFlows,
    /// They left after the pacer's share of the guard was spent.
    LateFrames,
    /// They were booked on request, and there was no room to send them.
    ShedFrames,
    /// Bursts that could not be read or sent.
    SendErrors,
}

/// The counts of one title, or of a whole sender.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    counts: [AtomicU64; Counter::SendErrors as usize + 1],
    /// The bytes multicast and unicast, as [`Self::take_sent`] last found them.
    reported: [AtomicU64; 2],
    total: Option<Arc<Counters>>,
}

impl Counters {
    /// One whose counts are added to `total` too.
    pub(crate) fn part_of(total: &Arc<Self>) -> Self {
        Self { total: Some(Arc::clone(total)), ..Self::default() }
    }

    pub(crate) fn add(&self, count: Counter, more: u64) {
        self.counts[count as usize].fetch_add(more, Relaxed);
        self.total.iter().for_each(|total| total.add(count, more));
    }

    /// The bytes multicast and unicast since the last call.
    pub(crate) fn take_sent(&self) -> [u64; 2] {
        [Counter::MulticastBytes, Counter::UnicastBytes].map(|count| {
            let now = self.get(count);
            now.saturating_sub(self.reported[count as usize].swap(now, Relaxed))
        })
    }

    pub(crate) fn get(&self, count: Counter) -> u64 {
        self.counts[count as usize].load(Relaxed)
    }
}
