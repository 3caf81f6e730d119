//! Mends damaged frames without asking anyone: from parity, or from their next repetition.
//!
//! A stripe's frames arrive minutes apart, so what there is of a damaged frame goes to the store as
//! a *scrap*. This keeps the books; the store's thread has the bytes, and does the sums.

use std::collections::BTreeMap;

use fuzzycast_common::title::{FrameIndex, Stripe};
use fuzzycast_common::units::Moment;

use super::reassembly::{Pieces, Reassembly};
use super::{PacketSet, Placement, Viewer};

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
    /// The stripe to decode, or `None` if one frame's scraps add up to all of it.
    pub stripe: Option<Stripe>,
    /// What the store has of each frame of the stripe, or of that one frame.
    pub stored: Vec<(FrameIndex, Pieces)>,
    /// The frames that are wanted.
    pub wanted: Vec<FrameIndex>,
}

#[derive(Debug, Default)]
pub(super) struct Mending {
    /// The packets that are stored, for frames that are not whole.
    scraps: BTreeMap<FrameIndex, PacketSet>,
    /// By first frame, with the parity that is stored with each frame. They never overlap.
    stripes: BTreeMap<FrameIndex, (Stripe, Vec<PacketSet>)>,
    /// Frames that have changed since they were last looked at.
    touched: Vec<FrameIndex>,
    /// One mend is under way at a time.
    busy: bool,
    wake: Option<Moment>,
}

impl Mending {
    fn stripe_of(&mut self, frame: FrameIndex) -> Option<&mut (Stripe, Vec<PacketSet>)> {
        self.stripes
            .range_mut(..=frame)
            .next_back()
            .map(|(_, entry)| entry)
            .filter(|(stripe, _)| stripe.span().contains(&frame))
    }

    /// Some of a frame has gone to the store: all its packets, if `packets` is `None`.
    #[inline]
    pub(super) fn note(
        &mut self,
        frame: FrameIndex,
        packets: Option<PacketSet>,
        parity: PacketSet,
    ) {
        match packets {
            Some(packets) => {
                _ = self
                    .scraps
                    .entry(frame)
                    .and_modify(|old| *old = old.with(packets))
                    .or_insert(packets)
            }
            None if self.scraps.is_empty() && self.stripes.is_empty() => return,
            None => _ = self.scraps.remove(&frame),
        }
        if let Some((stripe, stored)) = self.stripe_of(frame) {
            let stored = &mut stored[(frame.0 - stripe.span().start.0) as usize];
            *stored = stored.with(parity.within(stripe.carried_by(frame)));
        }
        self.touched.push(frame);
    }

    /// The store has dropped the frames before `floor`.
    #[inline]
    pub(super) fn forget_before(&mut self, floor: FrameIndex) {
        while self.scraps.first_key_value().is_some_and(|(frame, _)| *frame < floor) {
            self.scraps.pop_first();
        }
        while self.stripes.first_key_value().is_some_and(|(first, _)| *first < floor) {
            self.stripes.pop_first();
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self { busy: self.busy, ..Self::default() };
    }

    pub(super) fn next_wake(&self) -> Moment {
        self.wake.unwrap_or(Moment::NEVER)
    }
}

impl Viewer {
    /// Whether damaged frames are kept as scraps. If not, their holes are fetched.
    pub(super) fn keeps_scraps(&self) -> bool {
        self.pickup.parity > 0 || self.timeline.is_none()
    }

    /// Some of the parity that a frame carries has come, by its places there. `None` if it is not
    /// wanted, or does not fit what is known.
    pub fn handle_parity(
        &mut self,
        now: Moment,
        stripe: Stripe,
        frame: FrameIndex,
        places: PacketSet,
    ) -> Option<Placement> {
        let span = stripe.span();
        if !self.wants(frame) || span.end.0 > self.layout.frame_count() || span.start < self.floor()
        {
            return None;
        }
        match self.mending.stripes.range(..span.end).next_back() {
            Some((_, (known, _))) if *known == stripe => {}
            Some((_, (known, _))) if known.span().end > span.start => return None,
            _ => {
                _ = self
                    .mending
                    .stripes
                    .insert(span.start, (stripe, vec![PacketSet::default(); stripe.frames().len()]))
            }
        }
        let all = self.all_packets(frame);
        Some(self.partials.add(
            now,
            frame,
            all,
            Pieces { packets: PacketSet::default(), parity: places },
            0,
        ))
    }

    /// A frame that has ended without being whole. Store it before giving the viewer more packets.
    #[inline]
    pub fn poll_partial_frame(&mut self, now: Moment) -> Option<PartialFrame> {
        self.mending.wake = None;
        let over = self.partials.iter().map(|(frame, partial)| {
            (if partial.ended { now } else { partial.heard + Reassembly::SETTLE }, frame)
        });
        let (at, frame) = over.min().filter(|_| self.keeps_scraps())?;
        if at > now {
            self.mending.wake = Some(at);
            return None;
        }
        let partial = *self.partials.get(frame)?;
        self.partials.remove(frame);
        if !self.wants(frame) {
            return self.poll_partial_frame(now);
        }
        self.mending.note(frame, Some(partial.pieces.packets), partial.pieces.parity);
        Some(PartialFrame { frame, buffer: partial.buffer, pieces: partial.pieces })
    }

    /// The next frames that can be mended. Check each, give those that pass to
    /// [`Self::handle_frame`], and then call [`Self::handle_recovery_end`].
    #[inline]
    pub fn poll_recovery(&mut self) -> Option<Recovery> {
        while !self.mending.busy {
            let frame = self.mending.touched.pop()?;
            if let Some(mend) = self.mend_stripe(frame).or_else(|| self.mend_alone(frame)) {
                self.mending.busy = true;
                return Some(mend);
            }
        }
        None
    }

    fn mend_alone(&self, frame: FrameIndex) -> Option<Recovery> {
        let packets = *self
            .mending
            .scraps
            .get(&frame)
            .filter(|packets| **packets == self.all_packets(frame))?;
        Some(Recovery {
            stripe: None,
            stored: vec![(frame, Pieces { packets, ..Pieces::default() })],
            wanted: vec![frame],
        })
    }

    fn mend_stripe(&mut self, frame: FrameIndex) -> Option<Recovery> {
        let stripe = self.mending.stripe_of(frame)?.0;
        let wanted = || stripe.frames().filter(|frame| !self.holds(*frame));
        if wanted().next().is_none() {
            self.mending.stripes.remove(&stripe.span().start);
            return None;
        }
        let packets = |frame| {
            if self.holds(frame) {
                Some(self.all_packets(frame))
            } else {
                self.mending.scraps.get(&frame).copied()
            }
        };
        let parity = &self.mending.stripes[&stripe.span().start].1;
        let spare: u32 = parity.iter().map(|places| places.count()).sum();
        let lacking =
            |frame| self.all_packets(frame).without(packets(frame).unwrap_or_default()).count();
        wanted().try_fold(spare, |spare, frame| spare.checked_sub(lacking(frame)))?;
        let stored = stripe.frames().zip(parity).filter_map(|(frame, &parity)| {
            Some((frame, Pieces { packets: packets(frame)?, parity }))
        });
        Some(Recovery {
            stripe: Some(stripe),
            stored: stored.collect(),
            wanted: wanted().collect(),
        })
    }

    /// A mend is over. If a frame failed its check, something was forged, so all that the mend
    /// rested on is forgotten.
    pub fn handle_recovery_end(&mut self, mend: &Recovery) {
        self.mending.busy = false;
        mend.stripe.map(|stripe| self.mending.stripes.remove(&stripe.span().start));
        mend.wanted.iter().for_each(|frame| _ = self.mending.scraps.remove(frame));
    }
}
