//! FEC stripes: which frames share an erasure code, and which frame carries each parity shard.

use std::ops::Range;

use super::{FrameIndex, Layout, PacketSize};

/// Consecutive frames whose packets are the data shards of one Reed-Solomon code.
///
/// The parity shards are assigned to the frames round-robin, and each is sent just before its frame. The frames are
/// sent at unrelated times, which interleaves the code against burst loss at no cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    first: FrameIndex,
    frames: u8,
    parity: u16,
}

impl Stripe {
    /// The most frames in a stripe.
    pub const MAX_FRAMES: u8 = 64;
    /// The most parity shards in a stripe.
    pub const MAX_PARITY: u16 = 512;
    /// The most parity shards that one frame carries.
    pub const MAX_CARRIED: u8 = 63;

    /// `None` unless `frames` and `parity` are above zero, and within the limits above.
    pub fn new(first: FrameIndex, frames: u8, parity: u16) -> Option<Self> {
        let most = Self::MAX_PARITY.min(u16::from(frames) * u16::from(Self::MAX_CARRIED));
        let valid = first.0 < Layout::MAX_FRAMES
            && frames <= Self::MAX_FRAMES
            && (1..=most).contains(&parity);
        valid.then_some(Self { first, frames, parity })
    }

    /// The stripe's frames, as a range.
    pub fn span(self) -> Range<FrameIndex> {
        self.first..FrameIndex(self.first.0 + u32::from(self.frames))
    }

    /// The stripe's frames, one by one.
    pub fn frames(self) -> impl ExactSizeIterator<Item = FrameIndex> + Clone {
        (self.span().start.0..self.span().end.0).map(FrameIndex)
    }

    /// The number of data shards: one for each packet of each frame's record.
    pub(crate) fn data_shards(self, layout: Layout, size: PacketSize) -> usize {
        self.frames().map(|frame| usize::from(size.count(layout.record_len(frame)))).sum()
    }

    /// The number of parity shards.
    pub fn parity_shards(self) -> u16 {
        self.parity
    }

    /// How many parity shards are sent with `frame`, which must be in the stripe.
    #[inline]
    pub fn carried_by(self, frame: FrameIndex) -> u8 {
        let offset = (frame.0 - self.first.0) as u16;
        self.parity.saturating_sub(offset).div_ceil(self.frames.into()) as u8
    }

    /// The stripe-wide number of the parity shard that is at `place` among those that `frame` carries.
    pub fn shard(self, frame: FrameIndex, place: u8) -> u16 {
        (frame.0 - self.first.0) as u16 + u16::from(place) * u16::from(self.frames)
    }

    /// The inverse of [`Self::shard`]: the frame that carries a parity shard, and the shard's place there.
    pub fn carrier(self, shard: u16) -> (FrameIndex, u8) {
        let frames = u16::from(self.frames);
        (FrameIndex(self.first.0 + u32::from(shard % frames)), (shard / frames) as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shard_has_one_carrier() {
        for (frames, parity) in [(1, 63), (5, 3), (7, 30), (64, 512)] {
            let stripe = Stripe::new(FrameIndex(100), frames, parity).unwrap();
            let mut shards = Vec::new();
            for frame in stripe.frames() {
                for place in 0..stripe.carried_by(frame) {
                    shards.push(stripe.shard(frame, place));
                    assert_eq!(stripe.carrier(stripe.shard(frame, place)), (frame, place));
                }
            }
            shards.sort_unstable();
            assert!(shards.into_iter().eq(0..parity));
        }
    }
}
