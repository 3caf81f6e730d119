//! Fetches for a media player as it reads, so that opening a file is as quick as from a web server, and a probe of the
//! file costs little more than it reads.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Moment, PlayTime};

use crate::viewer::playout::{Conditions, Playout};

/// A player that only wants a header has hung up within this time, and until then gets only this many frames. Without
/// that limit, a few hundred kilobytes would be fetched just to fill the sockets' buffers.
const HEADER_TIME: Duration = Duration::from_millis(15);
const HEADER_FRAMES: u32 = 2;
/// A player that reports having waited this long gets whatever it reads. Most have begun to play by then, and serving
/// them sooner would only fill their caches by unicast.
const WAITING_TIME: Duration = Duration::from_millis(150);
/// The window grows to the larger of these, which is enough to keep every request busy.
const WINDOW_FRAMES: u32 = 32;
const WINDOW_BYTES: u64 = 1 << 20;

/// The frames that may be fetched early because the reader is about to read them. For a player that is half as many as
/// it has taken, so as in TCP's slow start, each round trip brings 1.5 times as much as the last.
pub(super) fn window(playout: &Playout, conditions: Conditions) -> Range<FrameIndex> {
    let Range { start, end } = playout.frames;
    let largest = WINDOW_FRAMES.max((WINDOW_BYTES / conditions.frame_bytes) as u32);
    let taken = start.0.saturating_sub(playout.first_frame.0);
    let size = if playout.player().is_some() { (taken / 2).clamp(1, largest) } else { 1 };
    start..end.min(FrameIndex(start.0 + size))
}

/// When a frame is to be fetched, given how its reader is reading.
#[inline]
pub(super) fn request_at(
    playout: &Playout,
    frame: FrameIndex,
    play_time: PlayTime,
    conditions: Conditions,
) -> Moment {
    let shared_from = || playout.shared_from(play_time).unwrap_or(Moment::ZERO);
    if playout.player().is_none() {
        playout.fetch_at(play_time)
    } else if playout.shares_whole_opening() && playout.is_in_opening(play_time) {
        shared_from()
    } else if !window(playout, conditions).contains(&frame) {
        shared_from().max(playout.latest_fetch_at(play_time))
    } else if playout.is_unpaced(frame, play_time, conditions) {
        playout.fetch_at(play_time).min(playout.planned)
    } else if playout.reads_whole_title(conditions) {
        playout.fetch_at(play_time).min(playout.waiting_since())
    } else {
        playout.fetch_at(play_time).min(playout.waiting_since() + WAITING_TIME)
    }
}

/// Until this moment a frame is not fetched, however soon it plays, since the player may only be probing the file.
#[inline]
pub(super) fn probe_ends(playout: &Playout, frame: FrameIndex, conditions: Conditions) -> Moment {
    if playout.player().is_none() || frame.0.wrapping_sub(playout.first_frame.0) < HEADER_FRAMES {
        Moment::ZERO
    } else if window(playout, conditions).contains(&frame) {
        playout.created + HEADER_TIME
    } else {
        playout.created + Playout::PROBE
    }
}
