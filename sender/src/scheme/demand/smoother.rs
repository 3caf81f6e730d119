//! Evens out each layer for viewers with slow ports.
//!
//! A layer that is sent as late as possible carries a whole stream for each viewer who lacks a part of it, so its rate
//! jumps by whole streams. A viewer with a slow port misses frames at those peaks, and sending them again raises the
//! rate further, until no such viewer can receive the layer. So their frames are queued some seconds early, and each
//! layer is sent at the lowest steady rate that meets its deadlines, up to a cap. Viewers fetch the rest by unicast.

use std::collections::{BTreeMap, HashMap};

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::FrameIndex;

use crate::calendar::Slot;

/// A rate is computed over at least this many slots, so that one frame that is nearly due does not decide it.
const MIN_SPAN: u64 = 10;

/// A layer's cap, as a share of the fastest port that waits for it. The viewer can then receive the next layer as well
/// as its current one, and lacks little of the next when play reaches it.
const PORT_SHARE: f64 = 0.45;
/// A layer that needs more than this multiple of its cap sends the frames that play last, since the most viewers still
/// lack those. Otherwise it sends the frames that are due first.
const OVERLOAD: f64 = 2.0;

/// A frame that a lease needs.
#[derive(Clone, Copy)]
pub(super) struct FrameNeed {
    pub(super) lease: LeaseId,
    pub(super) layer: Channel,
    /// The last slot in which the frame can be sent.
    pub(super) latest: Slot,
    /// The speed of the viewer's port, in frames per slot.
    pub(super) port_rate: f64,
}

#[derive(Clone, Default)]
struct LayerQueue {
    /// Keyed by latest slot and frame. The value is the need's `port_rate`.
    frames: BTreeMap<(Slot, FrameIndex), f64>,
    /// The present rate of release, in frames per slot.
    rate: f64,
    /// How many frames may be released now.
    credit: f64,
}

impl LayerQueue {
    /// Removes frames for one slot. `take` gets each with its latest slot, and `true` to book it or `false` to drop it.
    fn release(&mut self, slot: Slot, mut take: impl FnMut(Slot, FrameIndex, bool)) {
        let (mut needed, mut cap) = (0.0_f64, 0.0_f64);
        for (count, ((latest, _), port_rate)) in (1_u32..).zip(&self.frames) {
            needed = needed.max(f64::from(count) / (*latest - slot).max(MIN_SPAN) as f64);
            cap = cap.max(port_rate * PORT_SHARE);
        }
        self.rate = needed.min(cap);
        self.credit += self.rate;
        while let Some(&first) = self.frames.keys().next() {
            let has_credit = self.credit >= 1.0;
            let (latest, frame) = if has_credit && needed > cap * OVERLOAD {
                self.frames.keys().copied().max_by_key(|(_, frame)| *frame).unwrap_or(first)
            } else if has_credit || first.0 <= slot {
                first
            } else {
                break;
            };
            self.frames.remove(&(latest, frame));
            let is_sent = has_credit || needed <= cap;
            if is_sent {
                self.credit = (self.credit - 1.0).max(0.0);
            }
            take(latest, frame, is_sent);
        }
        self.credit = self.credit.min(1.0);
    }
}

pub(super) struct Smoother {
    queues: Vec<LayerQueue>,
    /// For each frame that is queued, the soonest need.
    needs: HashMap<FrameIndex, FrameNeed>,
}

impl Smoother {
    pub(super) fn new(layers: u8) -> Self {
        Self { queues: vec![LayerQueue::default(); layers.into()], needs: HashMap::new() }
    }

    pub(super) fn push(&mut self, frame: FrameIndex, need: FrameNeed) {
        self.handle_booking(frame, need.latest);
        self.needs.entry(frame).or_insert_with(|| {
            self.queues[need.layer.as_usize()].frames.insert((need.latest, frame), need.port_rate);
            need
        });
    }

    /// A frame will be sent by the slot `latest` anyway, so any need for it that is no sooner is dropped.
    pub(super) fn handle_booking(&mut self, frame: FrameIndex, latest: Slot) {
        if let Some(queued) = self.needs.get(&frame).filter(|queued| queued.latest >= latest) {
            self.queues[queued.layer.as_usize()].frames.remove(&(queued.latest, frame));
            self.needs.remove(&frame);
        }
    }

    /// Drops what is queued for a lease. Other viewers who lack those frames queue them again when they renew.
    pub(super) fn forget(&mut self, lease: LeaseId) {
        for (frame, queued) in self.needs.extract_if(|_, queued| queued.lease == lease) {
            self.queues[queued.layer.as_usize()].frames.remove(&(queued.latest, frame));
        }
    }

    /// The frames to book in a slot, each with its latest slot. Call this once for each slot, in order.
    pub(super) fn release(&mut self, slot: Slot) -> Vec<(Slot, FrameIndex)> {
        let mut released = Vec::new();
        for queue in &mut self.queues {
            queue.release(slot, |latest, frame, is_sent| {
                self.needs.remove(&frame);
                released.extend(is_sent.then_some((latest, frame)));
            });
        }
        released
    }

    /// Each layer's rate of release, in frames per slot.
    pub(super) fn rates(&self) -> impl Iterator<Item = f64> {
        self.queues.iter().map(|queue| queue.rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two leases lack 50 frames each, which are due one a slot from slot 150 on.
    fn smoother(port_rate: f64) -> Smoother {
        let mut smoother = Smoother::new(1);
        for frame in 0..100 {
            let (latest, lease) = (Slot(150 + u64::from(frame % 50)), LeaseId((frame / 50).into()));
            let need = FrameNeed { lease, layer: Channel(0), latest, port_rate };
            smoother.push(FrameIndex(frame), need);
        }
        smoother
    }

    fn released_in(smoother: &mut Smoother, slots: u64) -> Vec<u32> {
        let released = (0..slots).flat_map(|slot| smoother.release(Slot(slot)));
        released.map(|(_, frame)| frame.0).collect()
    }

    #[test]
    fn frames_that_fall_due_together_go_evenly_and_in_time() {
        let mut smoother = smoother(100.0);
        let released: Vec<_> = (0..200).map(|slot| smoother.release(Slot(slot))).collect();
        for (slot, frames) in (0..).zip(&released) {
            assert!(frames.iter().all(|(latest, _)| Slot(slot) <= *latest));
        }
        let counts: Vec<usize> = released.chunks(20).map(|slots| slots.concat().len()).collect();
        assert!(counts.iter().all(|count| (9..=11).contains(count)), "{counts:?}");
        assert_eq!(counts.iter().sum::<usize>(), 100);
    }

    #[test]
    fn a_layer_keeps_to_its_share_of_the_port_and_if_far_over_sends_what_plays_last() {
        let mut smoother = smoother(0.1 / PORT_SHARE);
        let frames = released_in(&mut smoother, 300);
        assert!((18..=20).contains(&frames.len()) && frames.starts_with(&[99, 98]), "{frames:?}");
        assert!(smoother.needs.is_empty());
    }

    #[test]
    fn a_frame_is_dropped_with_its_lease_or_when_it_is_booked_in_time() {
        let mut smoother = smoother(100.0);
        smoother.forget(LeaseId(1));
        smoother.handle_booking(FrameIndex(0), Slot(150));
        smoother.handle_booking(FrameIndex(1), Slot(152));
        assert_eq!(released_in(&mut smoother, 200), Vec::from_iter(1..50));
    }
}
