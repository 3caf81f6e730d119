//! Whether a file that is there already holds a title.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::program::Stop;
use fuzzycast_common::title::{Timeline, TitleId};
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::FrameDigest;

use crate::catalogue::Offer;
use crate::reader::{Chunk, Reader};
use crate::receiver::Receiver;
use crate::unicast::fetch_timeline;

/// A title's id is a hash of its bytes and its timeline, so where the timeline can be fetched, the
/// file is only hashed. Otherwise the title is received, by `by` if it can be, up to the first difference.
pub(super) fn holds_title(
    path: &Path,
    receiver: &Receiver,
    offer: &Offer,
    by: Moment,
    stop: &Stop,
) -> anyhow::Result<bool> {
    let size = offer.listing.layout.size();
    if path.metadata()?.len() != size {
        return Ok(false);
    }
    let mut file = BufReader::new(File::open(path)?);
    let next = |len| {
        ensure!(!stop.requested(), "stopped");
        let mut bytes = vec![0; len];
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    };
    match fetch_timeline(offer) {
        Ok(timeline) => Ok(id_of(&timeline, next)? == offer.listing.id),
        Err(why) => {
            log::info!("receiving {} to compare it, since {why:#}", path.display());
            is_same(receiver.open_by(offer, 0..size, by)?, next)
        }
    }
}

fn id_of(
    timeline: &Timeline,
    mut next: impl FnMut(usize) -> anyhow::Result<Vec<u8>>,
) -> anyhow::Result<TitleId> {
    let layout = timeline.layout();
    let digest = |frame| next(layout.frame_len(frame)).map(|bytes| FrameDigest::of(&bytes));
    let digests: Vec<_> = layout.frames().map(digest).collect::<Result<_, _>>()?;
    Ok(TitleId::of(timeline, &digests, ""))
}

fn is_same(
    mut title: Reader,
    mut next: impl FnMut(usize) -> anyhow::Result<Vec<u8>>,
) -> anyhow::Result<bool> {
    loop {
        let bytes = match title.read(Duration::from_millis(200))? {
            Chunk::Bytes(bytes) => bytes,
            Chunk::Pending => &[],
            Chunk::End => return Ok(true),
        };
        if next(bytes.len())? != bytes {
            return Ok(false);
        }
    }
}
