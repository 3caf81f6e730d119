//! The bytes' side of mending: decodes a stripe from the store, and checks what comes out.

use std::collections::BTreeMap;
use std::io;

use fuzzycast_common::erasure::Decoder;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::Seal;

use super::{BufferLayout, SharedStore};
use crate::catalogue::Offer;
use crate::viewer::Recovery;

/// Returns the frames that are now whole and checked, but still hidden from readers as scraps. The
/// lock is free while it computes.
pub(super) fn run(
    shared_store: &SharedStore,
    offer: &Offer,
    buffer_layout: BufferLayout,
    mend: &Recovery,
) -> io::Result<Vec<(FrameIndex, PlayTime)>> {
    let mut buffers = BTreeMap::new();
    for (frame, _) in &mend.stored {
        buffers.extend(shared_store.change(|contents| {
            contents.store.get(*frame).map(|it| it.map(|bytes| (*frame, bytes.to_vec())))
        })?);
    }
    mend.wanted
        .iter()
        .for_each(|frame| buffers.entry(*frame).or_default().resize(buffer_layout.max_len, 0));
    // If it cannot be decoded, the frames that needed it fail their checks.
    restore(buffer_layout, mend, &mut buffers);

    let mut mended = Vec::new();
    for frame in mend.wanted.iter().copied() {
        let record = &buffers[&frame][..buffer_layout.layout.record_len(frame)];
        if let Ok(play_time) = Seal::verify(&offer.station.key, offer.listing.id, frame, record) {
            shared_store.change(|contents| {
                contents.scraps.insert(frame);
                contents.store.remove(frame);
                contents.store.insert(frame, &buffers[&frame])
            })?;
            mended.push((frame, play_time));
        }
    }
    Ok(mended)
}

fn restore(
    buffer_layout: BufferLayout,
    mend: &Recovery,
    buffers: &mut BTreeMap<FrameIndex, Vec<u8>>,
) -> Option<()> {
    let stripe = mend.stripe?;
    let mut decoder = Decoder::new(stripe, buffer_layout.layout, buffer_layout.packet_size).ok()?;
    for (frame, pieces) in &mend.stored {
        let buffer = buffers.get(frame)?;
        for packet in pieces.packets.iter() {
            decoder
                .add_packet(*frame, packet, buffer.get(buffer_layout.packet(*frame, packet))?)
                .ok()?;
        }
        for place in pieces.parity.iter() {
            decoder
                .add_parity(stripe.shard(*frame, place), buffer.get(buffer_layout.parity(place))?)
                .ok()?;
        }
    }
    let restored = |frame, packet, bytes: &[u8]| {
        let span = buffer_layout.packet(frame, packet);
        if let Some(room) = buffers.get_mut(&frame).and_then(|buffer| buffer.get_mut(span.clone()))
        {
            room.copy_from_slice(&bytes[..span.len()]);
        }
    };
    decoder.finish(restored).ok()
}
