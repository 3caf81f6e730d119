//! Decides when frames that lost packets can be recovered without a request: from parity, or from the packets of
//! their next repetition.
//!
//! A stripe's frames arrive minutes apart, so partial frames wait in the store. Only their bookkeeping is here;
//! `shared_store::recovery` does the decoding.

use std::collections::BTreeMap;

use fuzzycast_common::title::{FrameIndex, Stripe};

use super::{FrameMap, PacketSet, Pieces};

/// Part of a frame, for the caller to add to whatever the store has of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartialFrame {
    /// The frame.
    pub frame: FrameIndex,
    /// Which of the caller's buffers has it.
    pub buffer: usize,
    /// What is in the buffer.
    pub pieces: Pieces,
}

/// Frames that can now be made whole from what is in the store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    /// The stripe to decode, or `None` if the stored packets of one frame add up to all of it.
    pub stripe: Option<Stripe>,
    /// What the store has of each frame of the stripe, or of that one frame.
    pub stored: Vec<(FrameIndex, Pieces)>,
    /// The frames to recover.
    pub wanted: Vec<FrameIndex>,
}

/// The partial frames and the parity that are in the store.
#[derive(Debug, Default)]
pub(super) struct StoredPieces {
    partial_frames: BTreeMap<FrameIndex, PacketSet>,
    /// Each stripe by its first frame, with the parity that is stored with each of its frames. They never overlap.
    stripes: BTreeMap<FrameIndex, (Stripe, Vec<PacketSet>)>,
    /// Frames that have gained pieces since [`Self::poll_recovery`] looked at them.
    changed: Vec<FrameIndex>,
    /// One recovery is under way at a time.
    is_recovering: bool,
}

impl StoredPieces {
    fn stripe_of(&mut self, frame: FrameIndex) -> Option<&mut (Stripe, Vec<PacketSet>)> {
        let (_, entry) = self.stripes.range_mut(..=frame).next_back()?;
        entry.0.span().contains(&frame).then_some(entry)
    }

    /// Learns of a stripe from a parity packet. Returns false if it overlaps a different stripe.
    pub(super) fn add_stripe(&mut self, stripe: Stripe) -> bool {
        let span = stripe.span();
        if let Some((_, (known, _))) = self.stripes.range(..span.end).next_back()
            && known.span().end > span.start
        {
            return *known == stripe;
        }
        let no_parity = vec![PacketSet::default(); stripe.frames().len()];
        self.stripes.insert(span.start, (stripe, no_parity));
        true
    }

    /// A whole frame has gone to the store, with this much of the parity that it carries.
    #[inline]
    pub(super) fn add_whole(&mut self, frame: FrameIndex, parity: PacketSet) {
        if !self.partial_frames.is_empty() || !self.stripes.is_empty() {
            self.partial_frames.remove(&frame);
            self.add_parity(frame, parity);
        }
    }

    pub(super) fn add_partial(&mut self, frame: FrameIndex, pieces: Pieces) {
        let packets = self.partial_frames.entry(frame).or_default();
        *packets = packets.with(pieces.packets);
        self.add_parity(frame, pieces.parity);
    }

    fn add_parity(&mut self, frame: FrameIndex, parity: PacketSet) {
        if let Some((stripe, stored)) = self.stripe_of(frame) {
            let stored = &mut stored[(frame.0 - stripe.span().start.0) as usize];
            *stored = stored.with(parity.within(stripe.carried_by(frame)));
        }
        self.changed.push(frame);
    }

    /// The store has dropped the frames before `floor`.
    #[inline]
    pub(super) fn forget_before(&mut self, floor: FrameIndex) {
        while self.partial_frames.first_key_value().is_some_and(|(frame, _)| *frame < floor) {
            self.partial_frames.pop_first();
        }
        while self.stripes.first_key_value().is_some_and(|(first, _)| *first < floor) {
            self.stripes.pop_first();
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self { is_recovering: self.is_recovering, ..Self::default() };
    }

    /// The next frames that can be recovered. `all_packets` gives the packets of a frame's whole record.
    #[inline]
    pub(super) fn poll_recovery(
        &mut self,
        map: &FrameMap,
        all_packets: impl Fn(FrameIndex) -> PacketSet,
    ) -> Option<Recovery> {
        while !self.is_recovering {
            let frame = self.changed.pop()?;
            let mut recovery = self.decodable_stripe(frame, map, &all_packets);
            if recovery.is_none() && self.partial_frames.get(&frame) == Some(&all_packets(frame)) {
                let pieces = Pieces { packets: all_packets(frame), ..Pieces::default() };
                let stored = vec![(frame, pieces)];
                recovery = Some(Recovery { stripe: None, stored, wanted: vec![frame] });
            }
            if recovery.is_some() {
                self.is_recovering = true;
                return recovery;
            }
        }
        None
    }

    /// The recovery of this frame's stripe, if the stripe has at least as many parity packets as it lacks packets.
    fn decodable_stripe(
        &mut self,
        frame: FrameIndex,
        map: &FrameMap,
        all_packets: impl Fn(FrameIndex) -> PacketSet,
    ) -> Option<Recovery> {
        let stripe = self.stripe_of(frame)?.0;
        let wanted = || stripe.frames().filter(|frame| !map.holds(*frame));
        if wanted().next().is_none() {
            self.stripes.remove(&stripe.span().start);
            return None;
        }
        let packets = |frame| {
            let partial = || self.partial_frames.get(&frame).copied();
            if map.holds(frame) { Some(all_packets(frame)) } else { partial() }
        };
        let (_, parity) = &self.stripes[&stripe.span().start];
        let parity_count: u32 = parity.iter().map(|places| places.count()).sum();
        let lacking = |frame| all_packets(frame).without(packets(frame).unwrap_or_default());
        wanted().try_fold(parity_count, |left, frame| left.checked_sub(lacking(frame).count()))?;
        let stored = stripe.frames().zip(parity).filter_map(|(frame, &parity)| {
            Some((frame, Pieces { packets: packets(frame)?, parity }))
        });
        Some(Recovery {
            stripe: Some(stripe),
            stored: stored.collect(),
            wanted: wanted().collect(),
        })
    }

    /// Forgets the pieces that a recovery used. Either its frames are whole now, or one of those pieces was forged.
    pub(super) fn end_recovery(&mut self, recovery: &Recovery) {
        self.is_recovering = false;
        if let Some(stripe) = recovery.stripe {
            self.stripes.remove(&stripe.span().start);
        }
        for frame in &recovery.wanted {
            self.partial_frames.remove(frame);
        }
    }
}
