//! The sender's unicast: requests queue for the rate that multicast leaves of its cap, the one that
//! plays soonest first.

use std::collections::VecDeque;

use fuzzycast_common::units::{BitRate, Moment};

/// A request is sent in pieces of at most this much time, each at the rate as it then is.
const PIECE_S: f64 = 0.05;

/// Requests, each with its deadline and its bytes on the wire that are still to go.
pub(super) struct Queue<T> {
    waiting: VecDeque<(Moment, u64, T)>,
    /// When the piece that is going has gone.
    free_at: Moment,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), free_at: Moment::ZERO }
    }
}

impl<T> Queue<T> {
    pub(super) fn push(&mut self, due: Moment, wire_bytes: u64, request: T) {
        let place = self.waiting.partition_point(|(other, ..)| *other <= due);
        self.waiting.insert(place, (due, wire_bytes, request));
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.waiting.is_empty() { Moment::NEVER } else { self.free_at }
    }

    /// The next request whose last byte has gone.
    pub(super) fn poll(&mut self, now: Moment, rate: BitRate) -> Option<T> {
        while self.free_at <= now {
            let (_, left, _) = self.waiting.front_mut()?;
            if *left == 0 {
                return self.waiting.pop_front().map(|(.., request)| request);
            }
            let piece = ((rate.bps() / 8.0 * PIECE_S) as u64).clamp(1, *left);
            *left -= piece;
            self.free_at = now + rate.time_for(piece);
        }
        None
    }
}
