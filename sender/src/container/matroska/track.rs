//! One track of a Matroska file. Blocks state only when they are shown, so decode times are inferred here.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;

use crate::container::{SampleRole, Timestamp};

/// How many pictures a decoder holds back for reordering. Encoders usually declare 2 even if they need fewer, and
/// H.264 allows 16.
const REORDER_DEPTH: RangeInclusive<usize> = 2..=16;
/// A picture is decoded at most this long before it is shown. Without a limit, the pictures of a slide show would seem
/// to be stored far after the audio of their time.
const MAX_DECODE_LEAD: Timestamp = Timestamp::from_secs(3);

const VIDEO: u64 = 1;
const AUDIO: u64 = 2;

/// A track, and how far its blocks have been read.
#[derive(Default)]
pub(super) struct MatroskaTrack {
    pub(super) number: u64,
    /// The TrackType, such as [`VIDEO`] or [`AUDIO`].
    pub(super) kind: u64,
    pub(super) codec_delay: Timestamp,
    /// How many pictures are held back. It grows when a picture comes too late for that many.
    depth: usize,
    /// The times of the pictures that a decoder would be holding back.
    held: BinaryHeap<Reverse<Timestamp>>,
    last_decoded: Option<Timestamp>,
    /// The two latest times at which blocks are shown, in rising order.
    latest: [Option<Timestamp>; 2],
}

impl MatroskaTrack {
    pub(super) fn is_video(&self) -> bool {
        self.kind == VIDEO
    }

    pub(super) fn role(&self) -> SampleRole {
        if matches!(self.kind, VIDEO | AUDIO) { SampleRole::Main } else { SampleRole::Side }
    }

    pub(super) fn set_codec(&mut self, name: &[u8]) {
        let reorders = [b"V_MPEG", b"V_MS/V"].iter().any(|family| name.starts_with(*family));
        self.depth = if reorders { *REORDER_DEPTH.start() } else { 0 };
    }

    /// The decode time of the next block, from its timestamp, which says when it is shown.
    ///
    /// Decode times are the timestamps in rising order, delayed by the depth of reordering.
    pub(super) fn decode_time(&mut self, timestamp: Timestamp) -> Timestamp {
        let shown = timestamp - self.codec_delay;
        self.latest[0] = self.latest[0].max(Some(shown));
        self.latest.sort();
        if !self.is_video() {
            return shown;
        }
        if Some(shown) < self.last_decoded && self.depth < *REORDER_DEPTH.end() {
            self.depth += 1;
        }
        self.held.push(Reverse(shown));
        let earliest = self.held.peek().map_or(shown, |earliest| earliest.0);
        if self.held.len() > self.depth {
            self.held.pop();
            self.last_decoded = Some(earliest);
        }
        earliest.max(shown - MAX_DECODE_LEAD)
    }

    /// When the last block is over, if it lasts as long as the one before.
    pub(super) fn end(&self) -> Option<Timestamp> {
        let [before, last] = self.latest;
        Some(last? + (last? - before?))
    }
}
