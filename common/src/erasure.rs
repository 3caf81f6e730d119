//! The erasure code: Reed-Solomon over GF(2^16), as the `reed-solomon-simd` crate computes it.

pub use reed_solomon_simd::Error;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::title::{FrameIndex, Layout, PacketSize, Stripe};

/// Copies `packet` into `scratch`, and fills the rest with zeros.
fn padded<'a>(packet: &[u8], scratch: &'a mut [u8]) -> &'a [u8] {
    let (bytes, padding) = scratch.split_at_mut(packet.len());
    bytes.copy_from_slice(packet);
    padding.fill(0);
    scratch
}

/// Computes the parity shards of a stripe from its frames' records, and returns them concatenated.
pub fn encode(stripe: Stripe, size: PacketSize, records: &[Vec<u8>]) -> Result<Vec<u8>, Error> {
    let packets = || records.iter().flat_map(|record| record.chunks(size.get()));
    let mut encoder =
        ReedSolomonEncoder::new(packets().count(), stripe.parity_shards().into(), size.get())?;
    let mut scratch = vec![0; size.get()];
    packets().try_for_each(|packet| encoder.add_original_shard(padded(packet, &mut scratch)))?;
    Ok(encoder.encode()?.recovery_iter().collect::<Vec<_>>().concat())
}

/// Recovers a stripe's lost packets. Add every packet and parity shard that was received, then call `finish`.
pub struct Decoder {
    inner: ReedSolomonDecoder,
    first: FrameIndex,
    /// The packets in each record, apart from the title's last.
    packets: usize,
    scratch: Vec<u8>,
}

impl Decoder {
    /// A decoder for `stripe`, with no shards yet.
    pub fn new(stripe: Stripe, layout: Layout, size: PacketSize) -> Result<Self, Error> {
        let data_shards = stripe.data_shards(layout, size);
        Ok(Self {
            inner: ReedSolomonDecoder::new(data_shards, stripe.parity_shards().into(), size.get())?,
            first: stripe.span().start,
            packets: size.count(layout.record_bytes()).into(),
            scratch: vec![0; size.get()],
        })
    }

    /// Adds a packet of one of the stripe's frames.
    pub fn add_packet(&mut self, frame: FrameIndex, packet: u8, bytes: &[u8]) -> Result<(), Error> {
        let shard = (frame.0 - self.first.0) as usize * self.packets + usize::from(packet);
        self.inner.add_original_shard(shard, padded(bytes, &mut self.scratch))
    }

    /// Adds a parity shard.
    pub fn add_parity(&mut self, shard: u16, bytes: &[u8]) -> Result<(), Error> {
        self.inner.add_recovery_shard(shard.into(), bytes)
    }

    /// Calls `recovered` with the frame, packet number and zero-padded bytes of each missing packet.
    pub fn finish(mut self, mut recovered: impl FnMut(FrameIndex, u8, &[u8])) -> Result<(), Error> {
        for (shard, bytes) in self.inner.decode()?.restored_original_iter() {
            let frame = FrameIndex(self.first.0 + (shard / self.packets) as u32);
            recovered(frame, (shard % self.packets) as u8, bytes);
        }
        Ok(())
    }
}
