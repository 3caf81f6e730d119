use std::ops::Range;

use fuzzycast_common::title::{FrameIndex, Layout, PacketSize};

use crate::catalogue::Offer;
use crate::viewer::Pieces;

/// Where a frame's pieces lie in its buffer: the record, and then the parity that it carries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BufferLayout {
    pub(crate) layout: Layout,
    pub(crate) packet_size: PacketSize,
    /// The longest buffer. It is fixed when a title is opened, so if a restarted sender has more
    /// parity, the rest is ignored.
    pub(crate) max_len: usize,
}

impl BufferLayout {
    pub(crate) fn of(offer: &Offer) -> Self {
        let (layout, packet_size) = (offer.listing.layout, offer.station.packet_size);
        Self {
            layout,
            packet_size,
            max_len: layout.record_bytes()
                + usize::from(offer.listing.pickup.parity) * packet_size.get(),
        }
    }

    /// Empty past the end of the record.
    #[inline]
    pub(crate) fn packet(self, frame: FrameIndex, packet: u8) -> Range<usize> {
        self.packet_size.span(self.layout.record_len(frame), packet..packet.saturating_add(1))
    }

    /// It may lie past `max_len`.
    pub(crate) fn parity(self, place: u8) -> Range<usize> {
        let start = self.layout.record_bytes() + usize::from(place) * self.packet_size.get();
        start..start + self.packet_size.get()
    }

    /// `old`, with those pieces from `new`.
    pub(super) fn overlay(
        self,
        frame: FrameIndex,
        old: &[u8],
        new: &[u8],
        pieces: Pieces,
    ) -> Vec<u8> {
        let mut merged = old.to_vec();
        merged.resize(old.len().max(new.len()), 0);
        let packets = pieces.packets.iter().map(|packet| self.packet(frame, packet));
        for span in packets.chain(pieces.parity.iter().map(|place| self.parity(place))) {
            merged[span.clone()].copy_from_slice(&new[span]);
        }
        merged
    }
}
