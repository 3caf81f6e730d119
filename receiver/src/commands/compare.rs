//! For `fetch`: checks whether an existing file already holds a title.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::program::Stop;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::FrameDigest;

use crate::catalogue::Offer;
use crate::reader::Chunk;
use crate::receiver::Receiver;
use crate::unicast::fetch_timeline;

/// A title's id is a hash of its bytes and its timeline, so if the timeline can be fetched, the file is only
/// hashed. Otherwise the title is received, with `by` as its deadline, and compared up to the first difference.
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
    let mut read = |len| -> anyhow::Result<Vec<u8>> {
        ensure!(!stop.requested(), "stopped");
        let mut bytes = vec![0; len];
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    };
    match fetch_timeline(offer) {
        Ok(timeline) => {
            let layout = timeline.layout();
            let digest = |frame| read(layout.frame_len(frame)).map(|bytes| FrameDigest::of(&bytes));
            let digests: Vec<_> = layout.frames().map(digest).collect::<Result<_, _>>()?;
            return Ok(TitleId::of(&timeline, &digests, "") == offer.listing.id);
        }
        Err(why) => log::info!("receiving {} to compare it, since {why:#}", path.display()),
    }
    let mut title = receiver.open_by(offer, 0..size, by)?;
    loop {
        let bytes = match title.read(Duration::from_millis(200))? {
            Chunk::Bytes(bytes) => bytes,
            Chunk::Pending => &[],
            Chunk::End => return Ok(true),
        };
        if read(bytes.len())? != bytes {
            return Ok(false);
        }
    }
}
