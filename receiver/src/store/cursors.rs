//! Where the readers are, and so which frames are about to play.

use fuzzycast_common::title::FrameIndex;

/// The most frames that are read back ahead of a reader: a few seconds of play. With more, each disk read would
/// have less of the protected window left to fill.
const MAX_READ_AHEAD: u32 = 32;

/// The next frame of each reader, in order and without repeats.
#[derive(Debug, Default)]
pub(super) struct Cursors(Vec<FrameIndex>);

impl Cursors {
    pub(super) fn set(&mut self, cursors: &[FrameIndex]) {
        cursors.clone_into(&mut self.0);
        self.0.sort_unstable();
        self.0.dedup();
    }

    pub(super) fn all(&self) -> &[FrameIndex] {
        &self.0
    }

    /// How many frames the nearest reader plays before `frame`, or `None` if all have passed it.
    /// With no readers, one is expected at the start.
    pub(super) fn distance(&self, frame: FrameIndex) -> Option<u32> {
        if self.0.is_empty() {
            return Some(frame.0);
        }
        let nearest = self.0.partition_point(|cursor| *cursor <= frame).checked_sub(1)?;
        Some(frame.0 - self.0[nearest].0)
    }

    /// The protected window: how many frames from each cursor on are never spilled from a cache of `limit` frames.
    ///
    /// The readers share three quarters of the cache. The rest always holds a batch to spill, so reading ahead for
    /// one reader cannot undo the work done for another.
    pub(super) fn protected(&self, limit: usize) -> u32 {
        let shared = limit - limit.div_ceil(4);
        (shared / self.0.len().max(1)).try_into().unwrap_or(u32::MAX)
    }

    /// How many frames from each cursor on are read ahead: at most a quarter of the protected window.
    pub(super) fn read_ahead(&self, limit: usize) -> u32 {
        self.protected(limit).div_ceil(4).min(MAX_READ_AHEAD)
    }
}
