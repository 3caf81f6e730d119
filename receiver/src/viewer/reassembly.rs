//! Frames of which only some packets have come. The caller keeps the bytes, in numbered buffers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;

/// Some of the packets of one record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketSet(u64);

impl PacketSet {
    /// A run of packets, all below 64.
    #[inline]
    pub fn run(packets: Range<u8>) -> Self {
        let below = |packet: u8| (1u64 << packet) - 1;
        Self(below(packets.end) & !below(packets.start))
    }

    /// Those in either set.
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Those that are not in `other`.
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether a packet is among them.
    pub fn contains(self, packet: u8) -> bool {
        self.0 >> packet & 1 == 1
    }

    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// How many there are.
    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    /// Those below `end`.
    pub fn within(self, end: u8) -> Self {
        Self(self.0 & Self::run(0..end).0)
    }

    /// The packets, in order.
    pub fn iter(self) -> impl Iterator<Item = u8> {
        self.runs().flatten()
    }

    /// The set as runs of consecutive packets, in order.
    pub fn runs(mut self) -> impl Iterator<Item = Range<u8>> {
        std::iter::from_fn(move || {
            let start = (!self.is_empty()).then(|| self.0.trailing_zeros() as u8)?;
            let run = start..start + (self.0 >> start).trailing_ones() as u8;
            self = self.without(Self::run(run.clone()));
            Some(run)
        })
    }

    /// Joins runs that are one packet apart, which costs less than another request would.
    pub(super) fn merged(self) -> Self {
        Self(self.0 | (self.0 << 1 & self.0 >> 1))
    }
}

/// What there is of one frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pieces {
    /// Packets of its record.
    pub packets: PacketSet,
    /// Places in the parity that it carries.
    pub parity: PacketSet,
}

/// Where pieces that are wanted belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Which of the caller's buffers gathers this frame. The numbers stay small.
    pub buffer: usize,
    /// Whether any of the pieces is new.
    pub fresh: bool,
    /// Whether the record is now whole.
    pub whole: bool,
    /// All that the buffer has.
    pub pieces: Pieces,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Partial {
    pub(super) pieces: Pieces,
    pub(super) buffer: usize,
    /// Whether the record's last packet has come, so that no more will.
    pub(super) ended: bool,
    /// When its last packet came.
    pub(super) heard: Moment,
    /// How many of its bytes came by unicast.
    pub(super) fetched: u32,
}

#[derive(Debug)]
pub(super) struct Reassembly {
    partials: BTreeMap<FrameIndex, Partial>,
    limit: usize,
    /// Buffers that are not in use, among those ever used.
    free: Vec<usize>,
}

impl Reassembly {
    /// A frame's packets all leave within this time, so after it the rest are lost.
    pub(super) const SETTLE: Duration = Duration::from_millis(250);

    pub(super) fn new(limit: usize) -> Self {
        Self { partials: BTreeMap::new(), limit, free: Vec::new() }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn set_limit(&mut self, limit: usize) {
        self.limit = limit.max(1);
    }

    pub(super) fn get(&self, frame: FrameIndex) -> Option<&Partial> {
        self.partials.get(&frame)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (FrameIndex, &Partial)> {
        self.partials.iter().map(|(frame, partial)| (*frame, partial))
    }

    /// Adds pieces to a frame whose record has `all` these packets.
    ///
    /// When there is no room, the frame to go is the last to play of those that are not arriving.
    pub(super) fn add(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        all: PacketSet,
        new: Pieces,
        fetched: u32,
    ) -> Placement {
        while self.partials.len() >= self.limit && !self.partials.contains_key(&frame) {
            let worst = self
                .iter()
                .map(|(frame, partial)| (partial.heard + Self::SETTLE <= now, frame))
                .max();
            self.remove(worst.expect("the limit is at least one").1);
        }
        let unused = self.partials.len();
        let partial = self.partials.entry(frame).or_insert_with(|| Partial {
            buffer: self.free.pop().unwrap_or(unused),
            ..Partial::default()
        });
        let pieces = Pieces {
            packets: partial.pieces.packets.with(new.packets),
            parity: partial.pieces.parity.with(new.parity),
        };
        let fresh = std::mem::replace(&mut partial.pieces, pieces) != pieces;
        (partial.heard, partial.fetched) = (now, partial.fetched.saturating_add(fetched));
        partial.ended = pieces.packets.0 > all.0 >> 1;
        Placement { buffer: partial.buffer, fresh, whole: pieces.packets == all, pieces }
    }

    #[inline]
    pub(super) fn remove(&mut self, frame: FrameIndex) {
        if !self.partials.is_empty() {
            self.free.extend(self.partials.remove(&frame).map(|partial| partial.buffer));
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.limit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_one_packet_apart_are_fetched_together() {
        let holes =
            [0..2, 3..4, 6..7, 60..63].map(PacketSet::run).into_iter().reduce(PacketSet::with);
        assert_eq!(holes.unwrap().merged().runs().collect::<Vec<_>>(), [0..4, 6..7, 60..63]);
    }

    #[test]
    fn a_full_table_gives_up_a_distant_frame_and_not_one_that_is_arriving() {
        let (mut table, all) = (Reassembly::new(3), PacketSet::run(0..4));
        let later = Moment::ZERO + Reassembly::SETTLE;
        for (now, frame) in [(Moment::ZERO, 1), (Moment::ZERO, 5), (later, 9), (later, 7)] {
            table.add(now, FrameIndex(frame), all, Pieces::default(), 0);
        }
        let kept: Vec<_> = table.iter().map(|(frame, partial)| (frame.0, partial.buffer)).collect();
        assert_eq!(kept, [(1, 0), (7, 1), (9, 2)]);
    }
}
