//! The erasure code: Reed-Solomon over GF(2^16), as the `reed-solomon-simd` crate computes it.

pub use reed_solomon_simd::Error;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::title::{FrameIndex, Layout, PacketSize, Stripe};

fn padded<'a>(packet: &[u8], room: &'a mut [u8]) -> &'a [u8] {
    let (bytes, padding) = room.split_at_mut(packet.len());
    bytes.copy_from_slice(packet);
    padding.fill(0);
    room
}

/// The parity shards of a stripe with these records, back to back.
pub fn encode(stripe: Stripe, size: PacketSize, records: &[Vec<u8>]) -> Result<Vec<u8>, Error> {
    let packets = || records.iter().flat_map(|record| record.chunks(size.get()));
    let mut encoder =
        ReedSolomonEncoder::new(packets().count(), stripe.parity_shards().into(), size.get())?;
    let mut room = vec![0; size.get()];
    packets().try_for_each(|packet| encoder.add_original_shard(padded(packet, &mut room)))?;
    Ok(encoder.encode()?.recovery_iter().collect::<Vec<_>>().concat())
}

/// Restores the packets that a stripe lacks. Give it every packet and parity shard that is here.
pub struct Decoder {
    inner: ReedSolomonDecoder,
    first: FrameIndex,
    /// In every record but the title's last.
    packets: usize,
    room: Vec<u8>,
}

impl Decoder {
    /// A decoder with nothing yet.
    pub fn new(stripe: Stripe, layout: Layout, size: PacketSize) -> Result<Self, Error> {
        let inner = ReedSolomonDecoder::new(
            stripe.data_shards(layout, size),
            stripe.parity_shards().into(),
            size.get(),
        )?;
        Ok(Self {
            inner,
            first: stripe.span().start,
            packets: size.count(layout.record_bytes()).into(),
            room: vec![0; size.get()],
        })
    }

    /// Adds a packet of one of the stripe's frames.
    pub fn add_packet(&mut self, frame: FrameIndex, packet: u8, bytes: &[u8]) -> Result<(), Error> {
        let shard = (frame.0 - self.first.0) as usize * self.packets + usize::from(packet);
        self.inner.add_original_shard(shard, padded(bytes, &mut self.room))
    }

    /// Adds a parity shard.
    pub fn add_parity(&mut self, shard: u16, bytes: &[u8]) -> Result<(), Error> {
        self.inner.add_recovery_shard(shard.into(), bytes)
    }

    /// Hands over each packet that was lacking, padded to the full size.
    pub fn finish(mut self, mut restored: impl FnMut(FrameIndex, u8, &[u8])) -> Result<(), Error> {
        for (shard, bytes) in self.inner.decode()?.restored_original_iter() {
            restored(
                FrameIndex(self.first.0 + (shard / self.packets) as u32),
                (shard % self.packets) as u8,
                bytes,
            );
        }
        Ok(())
    }
}
