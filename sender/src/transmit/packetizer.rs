use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::encryption::PacketCipher;
use fuzzycast_common::title::{FrameIndex, Stripe};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{DataHeader, Piece};

use super::read_ahead::ReadAhead;
use crate::fec::FecPlan;
use crate::library::Parity;
use crate::schedule::Burst;
use crate::title::Title;

/// Where a title's packets come from: the frames from its file, the seals from its index, and its
/// parity.
pub(crate) struct Packetizer {
    pub(crate) title: Arc<Title>,
    fec: Arc<FecPlan>,
    cipher: Option<PacketCipher>,
    /// If its file is on a remote mount: the records that have been read ahead.
    pub(super) records: Option<ReadAhead>,
}

impl Packetizer {
    pub(crate) fn new(title: Arc<Title>, fec: Arc<FecPlan>, cipher: Option<PacketCipher>) -> Self {
        let records = title.index.mount.is_remote().then(ReadAhead::default);
        Self { title, fec, cipher, records }
    }

    /// Appends a burst's datagrams, end to end. `record` is room for one, which it reads at one go. It fails
    /// with `WouldBlock` if the frame is on a remote mount, and has not been read ahead.
    pub(super) fn pack(
        &self,
        now: Moment,
        burst: &Burst,
        record: &mut [u8],
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let (index, size) = (&self.title.index, self.fec.packet_size);
        let (frame, parity) = (burst.frame, self.fec.parity(burst.frame));
        let Range { start, end } = burst.packets;
        if let Some((stripe, _)) = self.fec.stripe(frame) {
            for shard in (start..end.min(parity)).map(|place| stripe.shard(frame, place)) {
                let payload = &mut record[..size.get()];
                index.read_parity(self.parity_span(stripe, shard..shard + 1).start, payload)?;
                self.append(Piece::Parity(stripe, shard), payload, out);
            }
        }
        let packets = start.saturating_sub(parity)..end.saturating_sub(parity);
        let span = size.span(index.head.layout.record_len(frame), packets.clone());
        let payloads = &mut record[..span.len()];
        match (&self.records, &self.cipher) {
            (Some(records), _) => records.copy(now, burst, span.start, payloads)?,
            (None, Some(_)) => index.read(frame, span.start, payloads)?,
            (None, None) => index.read_unchecked(frame, span.start, payloads)?,
        }
        for (packet, payload) in packets.zip(payloads.chunks(size.get())) {
            self.append(Piece::Record(frame, packet), payload, out);
        }
        Ok(())
    }

    fn append(&self, piece: Piece, payload: &[u8], out: &mut Vec<u8>) {
        let header = DataHeader { title: self.title.listing.id, piece }.encode();
        out.extend_from_slice(&header);
        let start = out.len();
        out.extend_from_slice(payload);
        if let Some(cipher) = &self.cipher {
            let tag = cipher.encrypt(&header, &mut out[start..]);
            out.extend_from_slice(&tag);
        }
    }

    fn parity_span(&self, stripe: Stripe, shards: Range<u16>) -> Range<u64> {
        let before = self.fec.stripe(stripe.span().start).map_or(0, |(_, before)| before);
        let offset =
            |shard| Parity::START + (before + u64::from(shard)) * self.fec.packet_size.get() as u64;
        offset(shards.start)..offset(shards.end)
    }

    /// Asks a local disk for all that goes out with a frame.
    pub(super) fn prefetch(&self, frame: FrameIndex) {
        let parity = |(stripe, _): (Stripe, _)| self.parity_span(stripe, 0..stripe.parity_shards());
        self.title.index.prefetch(frame, self.fec.stripe(frame).map_or(0..0, parity));
    }
}
