//! Divides the memory and disk that a title may use between frames ahead of its readers and frames behind them.

use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::units::ByteSize;

use crate::catalogue::Offer;
use crate::viewer::Storage;

/// What is kept behind the readers, unless the user says otherwise or the whole title fits the rewind window.
const SHORT_REWIND: Duration = Duration::from_secs(60);

/// `room` is how many frames fit in memory and in `dir` together, and `rewind` is the user's `--rewind`. Fails if the
/// title needs more room, and there is no unicast to make up for that.
pub(super) fn plan_storage(
    offer: &Offer,
    room: u64,
    dir: &Path,
    rewind: Option<Duration>,
) -> anyhow::Result<Storage> {
    let listing = &offer.listing;
    let frame_bytes = listing.layout.frame_bytes() as u64;
    let (needed, room_bytes) =
        (ByteSize(listing.buffer_bytes), ByteSize(room.saturating_mul(frame_bytes)));
    let is_short = room_bytes.0 < needed.0;
    if is_short {
        let (name, dir) = (&listing.name, dir.display());
        let problem =
            format!("{name} needs room for {needed}, and memory and {dir} have {room_bytes}");
        let cure = "see --buffer-dir and --buffer-size, or the sender's --client-buffer";
        ensure!(offer.url.is_some(), "{problem}; {cure}");
        log::warn!("{problem}, so more of it comes by unicast; {cure}");
    }
    // Only three quarters of the room are counted on, since the spill file's chunks are not always full. The rewind
    // window takes half of that at most.
    let usable = room.saturating_mul(frame_bytes * 3 / 4);
    let (size, duration) = (listing.layout.size(), listing.duration.as_duration());
    let time = rewind.unwrap_or(if size <= usable / 2 { duration } else { SHORT_REWIND });
    let rewind_bytes = if time < duration { listing.mean_rate().bytes_in(time) } else { size };
    let rewind_bytes = rewind_bytes.min(usable / 2);
    Ok(Storage {
        rewind_frames: rewind_bytes.div_ceil(frame_bytes) as u32,
        ahead_bytes: usable - rewind_bytes,
        buffer_limit: is_short.then(|| ((room * 3 / 4) as u32).max(1)),
        memory_limit: None,
    })
}
