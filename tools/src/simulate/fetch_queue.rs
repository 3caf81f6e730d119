//! The sender's replies to fetches, sent earliest deadline first at the rate that multicast leaves of the cap.

use std::collections::VecDeque;

use fuzzycast_common::title::{Layout, PacketSize};
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::TCP_OVERHEAD;
use fuzzycast_receiver::viewer::Fetch;

/// A reply is sent in pieces of at most this many seconds, so that it follows changes in the rate.
const PIECE_S: f64 = 0.05;

pub(super) fn with_tcp_overhead(bytes: u64) -> u64 {
    (bytes as f64 * TCP_OVERHEAD) as u64
}

/// The size on the wire of the reply to a fetch, if every frame or packet in it is full.
pub(super) fn reply_wire_bytes(fetch: &Fetch, layout: Layout) -> u64 {
    let (count, bytes_each) = match fetch {
        Fetch::Frames(frames) => (frames.end.0 - frames.start.0, layout.record_bytes()),
        Fetch::Packets(_, packets) => (packets.count(), PacketSize::FULL.get()),
    };
    with_tcp_overhead(u64::from(count) * bytes_each as u64)
}

struct QueuedFetch {
    deadline: Moment,
    viewer: usize,
    fetch: Fetch,
    wire_bytes_left: u64,
}

#[derive(Default)]
pub(super) struct FetchQueue {
    waiting: VecDeque<QueuedFetch>,
    /// When the piece that is being sent ends.
    free_at: Moment,
}

impl FetchQueue {
    pub(super) fn push(&mut self, deadline: Moment, viewer: usize, fetch: Fetch, layout: Layout) {
        let wire_bytes_left = reply_wire_bytes(&fetch, layout);
        let place = self.waiting.partition_point(|other| other.deadline <= deadline);
        self.waiting.insert(place, QueuedFetch { deadline, viewer, fetch, wire_bytes_left });
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.waiting.is_empty() { Moment::NEVER } else { self.free_at }
    }

    /// Sends at `rate`. Returns a fetch, with its viewer's number, once the last byte of its reply has left.
    pub(super) fn poll(&mut self, now: Moment, rate: BitRate) -> Option<(usize, Fetch)> {
        while self.free_at <= now {
            let left = &mut self.waiting.front_mut()?.wire_bytes_left;
            if *left == 0 {
                return self.waiting.pop_front().map(|sent| (sent.viewer, sent.fetch));
            }
            let piece = ((rate.bps() / 8.0 * PIECE_S) as u64).clamp(1, *left);
            *left -= piece;
            self.free_at = now + rate.time_for(piece);
        }
        None
    }
}
