//! FEC recovery: decodes a stripe from the partial frames and parity in the store, and checks what comes out.

use std::collections::BTreeMap;
use std::io;

use fuzzycast_common::erasure::Decoder;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::Seal;

use super::{BufferLayout, SharedStore};
use crate::catalogue::Offer;
use crate::viewer::Recovery;

type Buffers = BTreeMap<FrameIndex, Vec<u8>>;

/// Returns the frames that are now whole and checked. They are in the store, but still hidden from readers. The store's
/// lock is not held while it decodes.
pub(super) fn recover(
    store: &SharedStore,
    offer: &Offer,
    layout: BufferLayout,
    recovery: &Recovery,
) -> io::Result<Vec<(FrameIndex, PlayTime)>> {
    let mut buffers = Buffers::new();
    for &(frame, _) in &recovery.stored {
        let bytes =
            store.change(|it| it.store.get(frame).map(|bytes| bytes.map(<[u8]>::to_vec)))?;
        buffers.extend(bytes.map(|bytes| (frame, bytes)));
    }
    for &frame in &recovery.wanted {
        buffers.entry(frame).or_default().resize(layout.len, 0);
    }
    // If the stripe cannot be decoded, the frames that needed it fail their checks below.
    decode(layout, recovery, &mut buffers);

    let mut recovered = Vec::new();
    for &frame in &recovery.wanted {
        let record = &buffers[&frame][..layout.title.record_len(frame)];
        if let Ok(play_time) = Seal::verify(&offer.station.key, offer.listing.id, frame, record) {
            store.change(|contents| {
                contents.hidden.insert(frame);
                contents.store.remove(frame);
                contents.store.insert(frame, &buffers[&frame])
            })?;
            recovered.push((frame, play_time));
        }
    }
    Ok(recovered)
}

/// Writes the stripe's missing packets into `buffers`. `None` if there is no stripe, or it cannot be decoded.
fn decode(layout: BufferLayout, recovery: &Recovery, buffers: &mut Buffers) -> Option<()> {
    let stripe = recovery.stripe?;
    let mut decoder = Decoder::new(stripe, layout.title, layout.packet_size).ok()?;
    for &(frame, pieces) in &recovery.stored {
        let buffer = buffers.get(&frame)?;
        for packet in pieces.packets.iter() {
            decoder.add_packet(frame, packet, buffer.get(layout.packet(frame, packet))?).ok()?;
        }
        for place in pieces.parity.iter() {
            decoder
                .add_parity(stripe.shard(frame, place), buffer.get(layout.parity(place))?)
                .ok()?;
        }
    }
    let write = |frame, packet, bytes: &[u8]| {
        let span = layout.packet(frame, packet);
        if let Some(room) = buffers.get_mut(&frame).and_then(|buffer| buffer.get_mut(span)) {
            room.copy_from_slice(&bytes[..room.len()]);
        }
    };
    decoder.finish(write).ok()
}
