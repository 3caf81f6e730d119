//! One simulated client: its path through the story, its switch port, and its statistics.

use std::ops::Range;

use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_receiver::store::DiskStats;
use fuzzycast_receiver::viewer::{Fetch, Port, ViewerStats};

use super::switch_port::SwitchPort;

/// One person's host, with a viewer for each portion that it receives. The output counts clients as "viewers".
#[derive(Debug, Default)]
pub(super) struct SimClient {
    /// `None` if the port has no rate limit.
    pub(super) port: Option<Box<LimitedPort>>,
    /// The portions that the client plays, in order.
    pub(super) path: Vec<PortionIndex>,
    /// The index in `path` of the portion that is playing.
    pub(super) step: usize,
    /// When the next portion begins to play.
    pub(super) next_start: Moment,
    /// The portions that the client receives or has played, each with its viewer's number.
    pub(super) viewers: Vec<(PortionIndex, usize)>,
    pub(super) stats: ClientStats,
}

/// A rate-limited switch port, and the receiver's congestion control for it.
#[derive(Debug)]
pub(super) struct LimitedPort {
    /// Carries replies to fetches, each with its viewer's number.
    pub(super) switch: SwitchPort<(usize, Fetch)>,
    pub(super) control: Port,
    /// When the port's earliest timer fires. Any other timers that were set for it are stale.
    pub(super) timer: Moment,
}

impl SimClient {
    pub(super) fn new(path: Vec<PortionIndex>, start: Moment, link_rate: Option<BitRate>) -> Self {
        let port = link_rate.map(|rate| {
            let switch = SwitchPort::new(rate);
            Box::new(LimitedPort { switch, control: Port::default(), timer: Moment::NEVER })
        });
        Self { path, next_start: start, port, ..Self::default() }
    }

    pub(super) fn has_viewer(&self, portion: PortionIndex) -> bool {
        self.viewers.iter().any(|(other, _)| *other == portion)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ClientStats {
    /// Whether the sender was full, and refused the client.
    pub(super) refused: bool,
    /// Totals of the portions on the client's path. `unicast_bytes` also counts portions that it received in vain.
    pub(super) counters: ViewerStats,
    pub(super) played_bytes: u64,
    /// All that reached the client, wanted or not.
    pub(super) received_bytes: u64,
    pub(super) busiest_second_bytes: u64,
    /// The multicast packets that were sent to a rate-limited port, and how many of them it dropped.
    pub(super) offered_packets: u64,
    pub(super) dropped_packets: u64,
    /// The most that was buffered of any one portion.
    pub(super) peak_buffer_bytes: u64,
    /// Only the first client's disk is modelled.
    pub(super) disk: Option<DiskStats>,
    /// The latest second of the clock in which bytes came, and the bytes in that second and the one before.
    second: u64,
    second_bytes: u64,
    previous_second_bytes: u64,
}

impl ClientStats {
    /// Counts bytes that arrived at an even rate over `span`, which ends now.
    #[inline]
    pub(super) fn add_received(&mut self, span: Range<Moment>, bytes: u64) {
        const SECOND: u64 = 1_000_000_000;
        let (start, end) = (span.start.as_nanos(), span.end.as_nanos());
        if end / SECOND > self.second {
            let is_next = end / SECOND == self.second + 1;
            self.previous_second_bytes = if is_next { self.second_bytes } else { 0 };
            self.second_bytes = 0;
            self.second = end / SECOND;
        }
        let boundary = self.second * SECOND;
        if start >= boundary {
            self.second_bytes += bytes;
        } else {
            self.second_bytes += bytes * (end - boundary) / (end - start);
            self.previous_second_bytes += bytes * (boundary - start).min(SECOND) / (end - start);
        }
        self.received_bytes += bytes;
        let busier = self.second_bytes.max(self.previous_second_bytes);
        self.busiest_second_bytes = self.busiest_second_bytes.max(busier);
    }
}
