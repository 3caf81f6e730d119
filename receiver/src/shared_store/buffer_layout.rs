//! Where a frame's packets lie in its buffer: first the record, and then the parity that is sent with it.

use std::ops::Range;

use fuzzycast_common::title::{FrameIndex, Layout, PacketSize};

use crate::catalogue::Offer;
use crate::viewer::Pieces;

#[derive(Clone, Copy, Debug)]
pub(crate) struct BufferLayout {
    pub(crate) title: Layout,
    pub(crate) packet_size: PacketSize,
    /// The buffer's length. It is fixed when a title is opened, so a later sender's extra parity is ignored.
    pub(crate) len: usize,
}

impl BufferLayout {
    /// The length that holds a record and all of its parity under this offer.
    pub(crate) fn len_for(Offer { listing, station, .. }: &Offer) -> usize {
        listing.layout.record_bytes()
            + usize::from(listing.pickup.parity) * station.packet_size.get()
    }

    #[inline]
    pub(crate) fn new(offer: &Offer, len: usize) -> Self {
        Self { title: offer.listing.layout, packet_size: offer.station.packet_size, len }
    }

    /// Where a packet of a frame's record lies. It is empty past the end of the record.
    #[inline]
    pub(crate) fn packet(self, frame: FrameIndex, packet: u8) -> Range<usize> {
        self.packet_size.span(self.title.record_len(frame), packet..packet.saturating_add(1))
    }

    /// Where a parity packet lies, which may be past `len`.
    pub(crate) fn parity(self, place: u8) -> Range<usize> {
        let start = self.title.record_bytes() + usize::from(place) * self.packet_size.get();
        start..start + self.packet_size.get()
    }
}

/// Some or all of a frame's packets, in their places.
pub(crate) struct FrameBuffer {
    pub(crate) frame: FrameIndex,
    pub(crate) bytes: Vec<u8>,
    /// Which packets are there.
    pub(crate) pieces: Pieces,
    pub(crate) layout: BufferLayout,
}

impl FrameBuffer {
    /// A copy of an `older` buffer of the same frame, with this one's packets written over it.
    pub(super) fn overlay(&self, older: &[u8]) -> Vec<u8> {
        let mut merged = older.to_vec();
        merged.resize(older.len().max(self.bytes.len()), 0);
        let packets =
            self.pieces.packets.iter().map(|packet| self.layout.packet(self.frame, packet));
        for span in packets.chain(self.pieces.parity.iter().map(|place| self.layout.parity(place)))
        {
            merged[span.clone()].copy_from_slice(&self.bytes[span]);
        }
        merged
    }
}
