use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuzzycast_common::secrecy::PacketCipher;
use fuzzycast_common::title::{FrameIndex, Stripe};
use fuzzycast_common::wire::{DataHeader, Piece};

use crate::library::Parity;
use crate::lineup::Title;
use crate::schedule::Burst;
use crate::scheme::Carriage;

/// Where a title's packets come from: the frames from its file, the seals from its index, and its
/// parity.
pub(crate) struct Reel {
    pub(crate) title: Arc<Title>,
    pub(crate) carriage: Arc<Carriage>,
    pub(crate) cipher: Option<PacketCipher>,
}

impl Reel {
    /// Appends a burst's datagrams, end to end. `record` is room for one, which it reads at one go.
    pub(super) fn pack(
        &self,
        burst: &Burst,
        record: &mut [u8],
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let (index, size) = (&self.title.index, self.carriage.packet_size);
        let (frame, parity) = (burst.frame, self.carriage.parity(burst.frame));
        let Range { start, end } = burst.packets;
        if let (Some((stripe, _)), Some(Parity(file))) =
            (self.carriage.stripe(frame), &self.title.parity)
        {
            for shard in (start..end.min(parity)).map(|place| stripe.shard(frame, place)) {
                let payload = &mut record[..size.get()];
                file.read_at(payload, self.parity_span(stripe, shard..shard + 1).start)?;
                self.append(Piece::Parity(stripe, shard), payload, out);
            }
        }
        let packets = start.saturating_sub(parity)..end.saturating_sub(parity);
        let span = size.span(index.head.layout.record_len(frame), packets.clone());
        let payloads = &mut record[..span.len()];
        match self.cipher {
            Some(_) => index.read(frame, span.start, payloads)?,
            None => index.read_unchecked(frame, span.start, payloads)?,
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
        let before = self.carriage.stripe(stripe.span().start).map_or(0, |(_, before)| before);
        let offset = |shard| {
            Parity::START + (before + u64::from(shard)) * self.carriage.packet_size.get() as u64
        };
        offset(shards.start)..offset(shards.end)
    }

    /// Asks the disk for all that goes out with a frame.
    pub(super) fn prefetch(&self, frame: FrameIndex) {
        self.title.index.prefetch(frame);
        if let (Some((stripe, _)), Some(Parity(file))) =
            (self.carriage.stripe(frame), &self.title.parity)
        {
            file.prefetch(self.parity_span(stripe, 0..stripe.parity_shards()));
        }
    }
}
