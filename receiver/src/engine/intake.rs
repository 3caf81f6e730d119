//! From packets to checked frames on the shelf.

use std::sync::Arc;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{Packet, Seal, WireError};

use super::Drops;
use crate::directory::Offer;
use crate::shelf::Keeper;
use crate::viewer::{Fetch, PacketSet, Via, Viewer};

/// A [`Viewer`], and the bytes that it decides about.
pub(super) struct Intake {
    pub(super) offer: Arc<Offer>,
    pub(super) viewer: Viewer,
    pub(super) keeper: Keeper,
    /// Records in pieces, by the viewer's numbers.
    buffers: Vec<Vec<u8>>,
    /// The payload of every packet of this title that was heard, wanted or not.
    pub(super) heard_bytes: u64,
}

impl Intake {
    pub(super) fn new(offer: Offer, keeper: Keeper) -> Self {
        let Offer { listing, station, .. } = &offer;
        let viewer = Viewer::new(
            listing.layout,
            listing.scheme,
            listing.layers.clone(),
            station.packet_size,
            fastrand::u64(..),
        );
        Self { offer: Arc::new(offer), viewer, keeper, buffers: Vec::new(), heard_bytes: 0 }
    }

    pub(super) fn handle_datagram(&mut self, now: Moment, datagram: &[u8], drops: &mut Drops) {
        let result = match Packet::parse(datagram) {
            Ok(Packet::Data(header, payload)) if header.title == self.offer.listing.id => {
                self.heard_bytes += payload.len() as u64;
                self.handle_packet(now, header.frame, header.packet, payload, Via::Multicast, drops)
            }
            Ok(_) => Err(WireError::Foreign),
            Err(error) => Err(error),
        };
        result.unwrap_or_else(|error| drops.count(error));
    }

    /// Takes in what a fetch brought, which is checked like anything else.
    pub(super) fn handle_answer(
        &mut self,
        now: Moment,
        fetch: &Fetch,
        bytes: &[u8],
        drops: &mut Drops,
    ) -> Result<(), WireError> {
        let (layout, packet_size) = (self.offer.listing.layout, self.offer.station.packet_size);
        match fetch {
            Fetch::Frames(frames) => (frames.start.0..)
                .zip(bytes.chunks(layout.record_bytes()))
                .try_for_each(|(frame, bytes)| {
                    let mut record = self.keeper.spare_buffer();
                    bytes.clone_into(&mut record);
                    self.handle_record(now, FrameIndex(frame), record, Via::Unicast, drops)
                }),
            Fetch::Packets(frame, packets) => {
                packets.runs().flatten().zip(bytes.chunks(packet_size.get())).try_for_each(
                    |(packet, payload)| {
                        self.handle_packet(now, *frame, packet, payload, Via::Unicast, drops)
                    },
                )
            }
        }
    }

    fn handle_packet(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        packet: u8,
        payload: &[u8],
        via: Via,
        drops: &mut Drops,
    ) -> Result<(), WireError> {
        let (layout, packet_size) = (self.offer.listing.layout, self.offer.station.packet_size);
        let record_len = layout.record_len(frame);
        let span = packet_size.span(record_len, packet..packet.saturating_add(1));
        if frame.0 >= layout.frame_count() || span.is_empty() || span.len() != payload.len() {
            return Err(WireError::Malformed);
        }
        let Some(placement) =
            self.viewer.handle_packets(now, frame, PacketSet::run(packet..packet + 1), via)
        else {
            return Ok(());
        };
        self.buffers.resize_with(self.buffers.len().max(placement.buffer + 1), Vec::new);
        let buffer = &mut self.buffers[placement.buffer];
        buffer.resize(record_len, 0);
        buffer[span].copy_from_slice(payload);
        if placement.whole {
            let record = std::mem::replace(buffer, self.keeper.spare_buffer());
            self.handle_record(now, frame, record, Via::Multicast, drops)?;
        }
        Ok(())
    }

    fn handle_record(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        record: Vec<u8>,
        via: Via,
        drops: &mut Drops,
    ) -> Result<(), WireError> {
        let play_time =
            Seal::verify(&self.offer.station.key, self.offer.listing.id, frame, &record)
                .inspect_err(|_| self.viewer.handle_bad_frame(frame))?;
        if !self.keeper.has_room() {
            drops.store_overruns += 1;
            self.viewer.handle_bad_frame(frame);
        } else if self.viewer.handle_frame(now, frame, play_time, via) {
            self.keeper.deliver(frame, record, self.viewer.floor());
        }
        Ok(())
    }
}
