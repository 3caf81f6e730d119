//! The switch port in front of one client: a rate limit, and a tail-drop queue.
//!
//! TCP is modelled by its effects. It takes whatever time multicast leaves, loses nothing, and keeps up
//! to half of the queue full while it has bytes to send.

use std::collections::VecDeque;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

const QUEUE_BYTES: u64 = 64 << 10;

/// `T` identifies a reply that comes by TCP.
#[derive(Debug)]
pub(super) struct SwitchPort<T> {
    rate: BitRate,
    /// When the last queued multicast packet will have left. TCP's progress is accounted for up to then.
    free_at: Moment,
    /// Queued replies, each with the time that the port still needs to send it.
    replies: VecDeque<(Duration, T)>,
}

impl<T> SwitchPort<T> {
    pub(super) fn new(rate: BitRate) -> Self {
        Self { rate, free_at: Moment::ZERO, replies: VecDeque::new() }
    }

    /// Advances the queued replies, in order, by the time for which the port has had no multicast to send.
    fn advance(&mut self, now: Moment) {
        let mut idle = now - self.free_at;
        for (left, _) in &mut self.replies {
            let spent = idle.min(*left);
            *left -= spent;
            idle -= spent;
        }
        self.free_at = self.free_at.max(now);
    }

    /// Queues a multicast burst of equal packets. Returns when each leaves the port, omitting those it drops.
    pub(super) fn pass(
        &mut self,
        now: Moment,
        packets: u8,
        packet_bytes: u64,
    ) -> impl ExactSizeIterator<Item = Moment> + use<T> {
        self.advance(now);
        let unicast = self.rate.bytes_in(self.replies.iter().map(|(left, _)| *left).sum());
        let queued = self.rate.bytes_in(self.free_at - now) + unicast.min(QUEUE_BYTES / 2);
        let fitting =
            (QUEUE_BYTES.saturating_sub(queued) / packet_bytes).min(packets.into()) as u32;
        let (start, spacing) = (self.free_at, self.rate.time_for(packet_bytes));
        self.free_at += spacing * fitting;
        (0..fitting).map(move |place| start + spacing * (place + 1))
    }

    pub(super) fn push_reply(&mut self, now: Moment, wire_bytes: u64, reply: T) {
        self.advance(now);
        self.replies.push_back((self.rate.time_for(wire_bytes), reply));
    }

    /// The next reply whose last byte has passed.
    pub(super) fn poll_reply(&mut self, now: Moment) -> Option<T> {
        self.advance(now);
        self.replies.front().filter(|(left, _)| left.is_zero())?;
        self.replies.pop_front().map(|(_, reply)| reply)
    }

    /// When [`Self::poll_reply`] next has a reply, unless multicast that comes meanwhile delays it.
    pub(super) fn next_wake(&self) -> Moment {
        self.replies.front().map_or(Moment::NEVER, |(left, _)| self.free_at + *left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(millis: u64) -> Moment {
        Moment::ZERO + Duration::from_millis(millis)
    }

    #[test]
    fn a_full_queue_drops_the_end_of_a_burst_and_unicast_gets_what_is_left() {
        let mut port = SwitchPort::new(BitRate::from_bps(8e6));
        assert_eq!(port.pass(millis(0), 40, 1000).last(), Some(millis(40)));
        assert_eq!(port.pass(millis(10), 40, 1000).len(), 35);
        port.push_reply(millis(10), 5000, "frames");
        assert_eq!((port.poll_reply(millis(79)), port.next_wake()), (None, millis(80)));
        assert_eq!(port.poll_reply(millis(80)), Some("frames"));
    }
}
