//! What a viewer has of its title: the timeline, whole frames, and frames that lack some packets.

mod map;
mod reassembly;
mod recovery;

use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::catalogue::{Layers, SchemeInfo};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, SEAL_BYTES, Stripe, Timeline};
use fuzzycast_common::units::{Moment, PlayTime};
pub(super) use map::FrameMap;
pub(super) use reassembly::Reassembly;
pub use reassembly::{PacketSet, Pieces, Placement};
use recovery::StoredPieces;
pub use recovery::{PartialFrame, Recovery};

/// How packets came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// From one of the title's groups.
    Multicast,
    /// In answer to a fetch.
    Unicast,
}

/// The bookkeeping of one title's frames. The caller has their bytes.
#[derive(Debug)]
pub(crate) struct Frames {
    layout: Layout,
    packet_size: PacketSize,
    scheme: SchemeInfo,
    /// `None` until it has been fetched, and for good if there is no unicast.
    timeline: Option<Arc<Timeline>>,
    map: FrameMap,
    reassembly: Reassembly,
    stored: StoredPieces,
    /// When [`Self::poll_partial_frame`] next has something.
    wake: Moment,
}

impl Frames {
    pub(super) fn new(
        layout: Layout,
        packet_size: PacketSize,
        scheme: SchemeInfo,
        layers: Layers,
    ) -> Self {
        Self {
            layout,
            packet_size,
            scheme,
            timeline: None,
            map: FrameMap::new(layers, layout.frame_count()),
            reassembly: Reassembly::new(64),
            stored: StoredPieces::default(),
            wake: Moment::NEVER,
        }
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout
    }

    pub(super) fn scheme(&self) -> &SchemeInfo {
        &self.scheme
    }

    pub(super) fn timeline(&self) -> Option<&Timeline> {
        self.timeline.as_deref()
    }

    pub(super) fn map(&self) -> &FrameMap {
        &self.map
    }

    pub(super) fn reassembly(&self) -> &Reassembly {
        &self.reassembly
    }

    pub(super) fn next_wake(&self) -> Moment {
        self.wake
    }

    /// How many packets a frame's record has.
    #[inline]
    pub(super) fn packet_count(&self, frame: FrameIndex) -> u8 {
        self.packet_size.count(self.layout.record_len(frame))
    }

    /// How many packets a record has that is not the title's last.
    pub(super) fn full_packet_count(&self) -> u8 {
        self.packet_size.count(self.layout.record_bytes())
    }

    #[inline]
    fn all_packets(&self, frame: FrameIndex) -> PacketSet {
        PacketSet::run(0..self.packet_count(frame))
    }

    /// The packets that a frame lacks, if it is being reassembled.
    pub(super) fn holes(&self, frame: FrameIndex) -> Option<PacketSet> {
        let partial = self.reassembly.get(frame)?;
        Some(self.all_packets(frame).without(partial.pieces.packets))
    }

    /// How many of the title's bytes those packets of a frame's record carry. The seal does not count.
    pub(super) fn title_bytes(&self, frame: FrameIndex, packets: PacketSet) -> u32 {
        let span = |run| self.packet_size.span(self.layout.record_len(frame), run);
        let spans = packets.runs().map(span);
        spans.map(|span| span.end.saturating_sub(span.start.max(SEAL_BYTES)) as u32).sum()
    }

    /// Whether a frame that lost packets goes to the store, to wait for parity or for its next repetition.
    /// Otherwise its holes are fetched.
    pub(super) fn stores_partial_frames(&self) -> bool {
        self.scheme.parity > 0 || self.timeline.is_none()
    }

    pub(super) fn set_timeline(&mut self, timeline: Arc<Timeline>) {
        assert_eq!(timeline.layout(), self.layout);
        self.map.set_layers(self.map.layers().clone(), Some(&timeline));
        self.timeline = Some(timeline);
    }

    pub(super) fn set_scheme(&mut self, scheme: SchemeInfo, layers: &Layers) {
        self.scheme = scheme;
        if layers != self.map.layers() {
            self.map.set_layers(layers.clone(), self.timeline.as_deref());
        }
    }

    /// Forgets every frame that is not whole, since packets of the new size or code do not fit the old ones.
    pub(crate) fn set_packet_size(&mut self, packet_size: PacketSize) {
        self.packet_size = packet_size;
        self.reassembly.clear();
        self.stored.clear();
    }

    pub(crate) fn set_reassembly_limit(&mut self, frames: usize) {
        self.reassembly.set_limit(frames);
    }

    pub(super) fn set_requested(&mut self, frames: Range<FrameIndex>, requested: bool) {
        self.map.set_requested(frames, requested);
    }

    /// Drops the frames before `floor`, or wants them again if it moves back.
    #[inline]
    pub(super) fn move_floor(&mut self, floor: FrameIndex) {
        self.map.move_floor(floor, self.timeline.is_some());
        self.stored.forget_before(self.map.floor());
    }

    /// The store has lost everything.
    pub(super) fn forget_stored(&mut self) {
        self.map.drop_all();
        self.stored.clear();
    }

    /// Adds packets to a frame that is wanted. `fetched` is how many of their bytes came by unicast.
    #[inline]
    pub(super) fn add_packets(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        packets: PacketSet,
        fetched: u32,
    ) -> Placement {
        let pieces = Pieces { packets, ..Pieces::default() };
        self.reassembly.add(now, frame, self.all_packets(frame), pieces, fetched)
    }

    /// Adds parity to a frame that is wanted. `None` if the stripe is out of range, or overlaps another.
    pub(super) fn add_parity(
        &mut self,
        now: Moment,
        stripe: Stripe,
        frame: FrameIndex,
        parity: PacketSet,
    ) -> Option<Placement> {
        let Range { start, end } = stripe.span();
        let is_in_range = self.map.floor() <= start && end.0 <= self.layout.frame_count();
        if !is_in_range || !self.stored.add_stripe(stripe) {
            return None;
        }
        let pieces = Pieces { parity, ..Pieces::default() };
        Some(self.reassembly.add(now, frame, self.all_packets(frame), pieces, 0))
    }

    /// Records a wanted frame that has passed its check. Returns how many of its bytes multicast brought.
    #[inline]
    pub(super) fn hold(&mut self, frame: FrameIndex, play_time: PlayTime, via: Via) -> u64 {
        self.map.hold(frame, play_time);
        if via == Via::Unicast {
            self.stored.add_whole(frame, PacketSet::default());
            return 0;
        }
        let partial = self.reassembly.get(frame).copied().unwrap_or_default();
        self.stored.add_whole(frame, partial.pieces.parity);
        (self.layout.frame_len(frame) as u64).saturating_sub(partial.fetched.into())
    }

    /// Frees the buffer in which a frame was being reassembled.
    #[inline]
    pub(super) fn end_reassembly(&mut self, frame: FrameIndex) {
        self.reassembly.remove(frame);
    }

    /// A record has failed its check, or there was no room for it. It is wanted again, and is fetched only whole.
    pub(crate) fn reject(&mut self, frame: FrameIndex) {
        self.reassembly.remove(frame);
        self.map.mark_suspect(frame);
    }

    /// The next frame whose packets have stopped coming before it was whole, if such frames are stored.
    #[inline]
    pub(super) fn poll_partial_frame(
        &mut self,
        now: Moment,
        has_room_for: impl Fn(FrameIndex) -> bool,
    ) -> Option<PartialFrame> {
        self.wake = Moment::NEVER;
        while self.stores_partial_frames() {
            let ends = self.reassembly.iter().map(|(frame, partial)| {
                (if partial.has_last_packet { now } else { partial.times_out_at() }, frame)
            });
            let (ends_at, frame) = ends.min()?;
            if ends_at > now {
                self.wake = ends_at;
                break;
            }
            let partial = *self.reassembly.get(frame)?;
            self.reassembly.remove(frame);
            if self.map.wants(frame) && has_room_for(frame) {
                self.stored.add_partial(frame, partial.pieces);
                return Some(PartialFrame {
                    frame,
                    buffer: partial.buffer,
                    pieces: partial.pieces,
                });
            }
        }
        None
    }

    #[inline]
    pub(super) fn poll_recovery(&mut self) -> Option<Recovery> {
        let count = |frame| self.packet_size.count(self.layout.record_len(frame));
        self.stored.poll_recovery(&self.map, |frame| PacketSet::run(0..count(frame)))
    }

    pub(super) fn end_recovery(&mut self, recovery: &Recovery) {
        self.stored.end_recovery(recovery);
    }
}
