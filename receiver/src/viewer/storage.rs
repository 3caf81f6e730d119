//! How much of a title a viewer has room to keep, behind its readers and ahead of them.

use fuzzycast_common::title::{FrameIndex, Stripe};

use super::frames::Frames;
use super::readers::Readers;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Storage {
    /// How many frames are kept behind the hindmost reader.
    pub(crate) rewind_frames: u32,
    /// How many bytes it may tell the sender that it can store ahead of a reader.
    pub(crate) ahead_bytes: u64,
    /// How many frames fit ahead of each reader, if that is fewer than the scheme needs. Unicast must bring the rest.
    pub(crate) buffer_limit: Option<u32>,
    /// Takes the place of `buffer_limit` while the disk has failed.
    pub(crate) memory_limit: Option<u32>,
}

impl Storage {
    /// How many frames fit ahead of each reader at present, if there is a limit.
    #[inline]
    pub(crate) fn limit(&self) -> Option<u32> {
        self.memory_limit.or(self.buffer_limit)
    }

    #[inline]
    pub(super) fn has_room_for(&self, frame: FrameIndex, readers: &Readers) -> bool {
        let is_within = |limit| readers.cursors().any(|next| frame.0.wrapping_sub(next.0) < limit);
        self.limit().is_none_or(is_within)
    }

    /// `ahead_bytes`, within the present limit.
    pub(super) fn room_bytes(&self, frames: &Frames) -> u64 {
        let bytes = |limit| u64::from(limit) * frames.layout().frame_bytes() as u64;
        self.ahead_bytes.min(self.limit().map_or(u64::MAX, bytes))
    }

    /// The first frame that is still worth keeping. `None` leaves the floor where it is.
    #[inline]
    pub(super) fn floor(&self, frames: &Frames, readers: &Readers) -> Option<FrameIndex> {
        // With room for the whole title, even frames that a reader has skipped are received and kept, so that going
        // back costs the sender less. A scheme that limits its viewers' rate or buffer leaves no room for that.
        let scheme = frames.scheme();
        let is_limited =
            self.limit().is_some() || scheme.concurrency.is_some() || scheme.lookahead.is_some();
        if self.rewind_frames >= frames.layout().frame_count() && !is_limited {
            return None;
        }
        let hindmost = readers.playouts().iter().map(|playout| playout.frames.start).min()?;
        // A frame that has been played may yet be needed to recover the rest of its stripe.
        let stripe = if scheme.parity > 0 { Stripe::MAX_FRAMES.into() } else { 0 };
        let kept = if self.limit().is_some() { 0 } else { self.rewind_frames.max(stripe) };
        let oldest = FrameIndex(hindmost.0.saturating_sub(kept));
        let mut floor = frames.map().floor().clamp(oldest, hindmost);
        // Frames that are missing at the start of the rewind window are given up, and not waited for.
        while floor < hindmost && frames.timeline().is_some() && !frames.map().holds(floor) {
            floor = floor.next();
        }
        Some(floor)
    }
}
