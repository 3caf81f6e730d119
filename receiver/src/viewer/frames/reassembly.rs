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

    /// The union.
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The packets that are not in `other`.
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

    /// The packets below `end`.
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

    /// Fills each gap of one packet, since fetching that packet again costs less than another request.
    pub(crate) fn merged(self) -> Self {
        Self(self.0 | (self.0 << 1 & self.0 >> 1))
    }
}

/// What there is of one frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pieces {
    /// Packets of its record.
    pub packets: PacketSet,
    /// Which of the parity packets that are sent with it.
    pub parity: PacketSet,
}

/// Where the caller is to put packets that the viewer wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Which of the caller's buffers gathers this frame. Numbers are reused, and stay below the limit on frames.
    pub buffer: usize,
    /// Whether any of the pieces is new.
    pub fresh: bool,
    /// Whether the record is now whole.
    pub whole: bool,
    /// All that the buffer has.
    pub pieces: Pieces,
}

/// A frame that is being reassembled.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OpenFrame {
    pub(crate) pieces: Pieces,
    pub(crate) buffer: usize,
    /// Whether the record's final packet has come, so that no more will.
    pub(crate) has_last_packet: bool,
    /// When a packet of it last came.
    pub(crate) last_packet_at: Moment,
    /// How many of its bytes came by unicast.
    pub(crate) fetched: u32,
}

impl OpenFrame {
    /// When the packets that have not come are taken to be lost.
    pub(crate) fn times_out_at(&self) -> Moment {
        self.last_packet_at + Reassembly::TIMEOUT
    }
}

#[derive(Debug)]
pub(crate) struct Reassembly {
    partials: BTreeMap<FrameIndex, OpenFrame>,
    limit: usize,
    /// Buffers that are not in use, among those ever used.
    free: Vec<usize>,
}

impl Reassembly {
    /// A sender sends all of a frame's packets within this time.
    pub(crate) const TIMEOUT: Duration = Duration::from_millis(250);

    pub(crate) fn new(limit: usize) -> Self {
        Self { partials: BTreeMap::new(), limit, free: Vec::new() }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn set_limit(&mut self, limit: usize) {
        self.limit = limit.max(1);
    }

    pub(crate) fn get(&self, frame: FrameIndex) -> Option<&OpenFrame> {
        self.partials.get(&frame)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (FrameIndex, &OpenFrame)> {
        self.partials.iter().map(|(frame, partial)| (*frame, partial))
    }

    /// Adds pieces to a frame whose record has `all` these packets.
    ///
    /// At the limit it evicts the latest frame in the title, of those that have timed out if there are any.
    pub(crate) fn add(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        all: PacketSet,
        new: Pieces,
        fetched: u32,
    ) -> Placement {
        while self.partials.len() >= self.limit && !self.partials.contains_key(&frame) {
            let ranks = self.iter().map(|(frame, partial)| (partial.times_out_at() <= now, frame));
            let (_, evicted) = ranks.max().expect("the limit is at least one");
            self.remove(evicted);
        }
        let unused = self.partials.len();
        let partial = self.partials.entry(frame).or_insert_with(|| OpenFrame {
            buffer: self.free.pop().unwrap_or(unused),
            ..OpenFrame::default()
        });
        let pieces = Pieces {
            packets: partial.pieces.packets.with(new.packets),
            parity: partial.pieces.parity.with(new.parity),
        };
        let fresh = partial.pieces != pieces;
        partial.pieces = pieces;
        partial.last_packet_at = now;
        partial.fetched = partial.fetched.saturating_add(fetched);
        // Only a set with the highest bit of `all` is greater than the rest of `all`.
        partial.has_last_packet = pieces.packets.0 > all.0 >> 1;
        Placement { buffer: partial.buffer, fresh, whole: pieces.packets == all, pieces }
    }

    #[inline]
    pub(crate) fn remove(&mut self, frame: FrameIndex) {
        if !self.partials.is_empty() {
            self.free.extend(self.partials.remove(&frame).map(|partial| partial.buffer));
        }
    }

    pub(crate) fn clear(&mut self) {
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
        let later = Moment::ZERO + Reassembly::TIMEOUT;
        for (now, frame) in [(Moment::ZERO, 1), (Moment::ZERO, 5), (later, 9), (later, 7)] {
            table.add(now, FrameIndex(frame), all, Pieces::default(), 0);
        }
        let kept: Vec<_> = table.iter().map(|(frame, partial)| (frame.0, partial.buffer)).collect();
        assert_eq!(kept, [(1, 0), (7, 1), (9, 2)]);
    }
}
