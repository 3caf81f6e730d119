//! Evens out each layer for viewers with slow ports.
//!
//! A layer that is sent as late as possible carries a whole stream for each viewer who lacks a stretch of
//! it, so its rate jumps by whole streams. A viewer with a slow port misses frames at those peaks, and sending
//! them again makes the layer heavier for the next, until nobody can hear it. So frames for such viewers
//! are queued some seconds early, and each layer goes at the lowest steady rate that meets its deadlines.
//! That rate is capped by the viewers' ports, and they fetch what the cap leaves out.

use std::collections::{BTreeMap, HashMap};

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::FrameIndex;

use crate::calendar::Slot;

/// A rate is reckoned over at least this many slots, so that one frame that is nearly due does not set it.
const LEAST_SPAN: u64 = 10;

/// A layer takes at most this part of a port. A viewer can then always hear the next layer as well as its
/// own, and so will lack little of the next when it gets there.
const PORT_SHARE: f64 = 0.45;
/// A layer that needs this many times its cap sends the frames that play last, which the most viewers
/// have yet to come to. Otherwise it sends those that are due first.
const OVERLOAD: f64 = 2.0;

/// A frame that a lease needs.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) lease: LeaseId,
    pub(super) layer: Channel,
    /// The last slot in which it can go.
    pub(super) latest: Slot,
    /// What the viewer's port carries, in frames a slot.
    pub(super) port_rate: f64,
}

#[derive(Clone, Default)]
struct Queue {
    /// By deadline, each with the rate of the port that it is for.
    frames: BTreeMap<(Slot, FrameIndex), f64>,
    /// In frames a slot.
    rate: f64,
    /// The frames that may go now.
    credit: f64,
}

impl Queue {
    /// Takes out the frames to book in a slot, and those that will not be sent. Says which each is.
    fn release(&mut self, slot: Slot, mut take: impl FnMut(Slot, FrameIndex, bool)) {
        let (mut needed, mut cap) = (0.0_f64, 0.0_f64);
        for (count, ((latest, _), port_rate)) in (1_u32..).zip(&self.frames) {
            needed = needed.max(f64::from(count) / (*latest - slot).max(LEAST_SPAN) as f64);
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
    queues: Vec<Queue>,
    /// For each frame that is queued, the soonest need.
    entries: HashMap<FrameIndex, Need>,
}

impl Smoother {
    pub(super) fn new(layers: u8) -> Self {
        Self { queues: vec![Queue::default(); layers.into()], entries: HashMap::new() }
    }

    pub(super) fn push(&mut self, frame: FrameIndex, need: Need) {
        self.handle_booking(frame, need.latest);
        self.entries.entry(frame).or_insert_with(|| {
            self.queues[need.layer.as_usize()].frames.insert((need.latest, frame), need.port_rate);
            need
        });
    }

    /// A frame will go by its `latest` slot anyway, so it need not be queued for a later one.
    pub(super) fn handle_booking(&mut self, frame: FrameIndex, latest: Slot) {
        if let Some(entry) = self.entries.get(&frame).filter(|entry| entry.latest >= latest) {
            self.queues[entry.layer.as_usize()].frames.remove(&(entry.latest, frame));
            self.entries.remove(&frame);
        }
    }

    /// Drops what is queued for a lease. Others who lack those frames queue them again as they renew.
    pub(super) fn forget(&mut self, lease: LeaseId) {
        for (frame, entry) in self.entries.extract_if(|_, entry| entry.lease == lease) {
            self.queues[entry.layer.as_usize()].frames.remove(&(entry.latest, frame));
        }
    }

    /// The frames to book in a slot, each with its latest. Call it once for each slot, in order.
    pub(super) fn release(&mut self, slot: Slot) -> Vec<(Slot, FrameIndex)> {
        let mut released = Vec::new();
        for queue in &mut self.queues {
            queue.release(slot, |latest, frame, is_sent| {
                self.entries.remove(&frame);
                released.extend(is_sent.then_some((latest, frame)));
            });
        }
        released
    }

    /// The frames a slot at which each layer is being released.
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
            smoother.push(FrameIndex(frame), Need { lease, layer: Channel(0), latest, port_rate });
        }
        smoother
    }

    #[test]
    fn frames_that_fall_due_together_go_evenly_and_in_time() {
        let mut smoother = smoother(100.0);
        let released: Vec<_> = (0..200).map(|slot| smoother.release(Slot(slot))).collect();
        for (slot, frames) in (0..).zip(&released) {
            assert!(frames.iter().all(|(latest, _)| Slot(slot) <= *latest));
        }
        let counts: Vec<usize> =
            released.chunks(20).map(|it| it.iter().map(Vec::len).sum()).collect();
        assert!(counts.iter().all(|count| (9..=11).contains(count)), "{counts:?}");
        assert_eq!(counts.iter().sum::<usize>(), 100);
    }

    #[test]
    fn a_layer_keeps_to_its_share_of_the_port_and_if_far_over_sends_what_plays_last() {
        let mut smoother = smoother(0.1 / PORT_SHARE);
        let released = (0..300).flat_map(|slot| smoother.release(Slot(slot)));
        let frames: Vec<_> = released.map(|(_, frame)| frame.0).collect();
        assert!((18..=20).contains(&frames.len()) && frames.starts_with(&[99, 98]), "{frames:?}");
        assert!(smoother.entries.is_empty());
    }

    #[test]
    fn a_frame_is_dropped_with_its_lease_or_when_it_is_booked_in_time() {
        let mut smoother = smoother(100.0);
        smoother.forget(LeaseId(1));
        smoother.handle_booking(FrameIndex(0), Slot(150));
        smoother.handle_booking(FrameIndex(1), Slot(152));
        let frames: Vec<_> = (0..200)
            .flat_map(|slot| smoother.release(Slot(slot)))
            .map(|(_, frame)| frame.0)
            .collect();
        assert_eq!(frames, Vec::from_iter(1..50));
    }
}
