//! The unicast rate that a viewer's readers would need for the frames that they lack.

use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use super::on_wire;
use crate::viewer::frames::Frames;
use crate::viewer::readers::Readers;

/// Frames that are to be fetched within this time count as the viewer's present load.
pub(super) const SOON: Duration = Duration::from_secs(4);
/// Frames that should have been fetched by now are to come within this time.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How far ahead a viewer looks for busy scenes, and at most fetches ahead.
pub(super) const HORIZON: Duration = Duration::from_secs(30);

/// The frames that the readers lack within the horizon, as rates.
pub(super) struct Backlog {
    /// For each layer, the rate of its frames that are to be fetched soon.
    pub(super) due: Vec<BitRate>,
    /// The lowest steady rate that brings all of the frames in time.
    pub(super) need: BitRate,
    /// The rate for catching up on the frames that should have been fetched by now.
    pub(super) overdue: BitRate,
}

impl Backlog {
    pub(super) fn new(now: Moment, frames: &Frames, readers: &Readers) -> Self {
        let layers = frames.map().layers();
        let due = vec![BitRate::ZERO; layers.count().into()];
        let mut backlog = Self { due, need: BitRate::ZERO, overdue: BitRate::ZERO };
        let Some(timeline) = frames.timeline() else { return backlog };
        let frame_bytes = on_wire(frames.layout().frame_bytes() as u64);
        for playout in readers.playing() {
            let fetch_at =
                |frame: &FrameIndex| playout.expects_fetch_at(now, timeline.play_time(*frame));
            let ahead = timeline.frames_from(playout.reached());
            let lacking = ahead[..ahead.partition_point(|frame| fetch_at(frame) < now + HORIZON)]
                .iter()
                .filter(|frame| frames.map().wants(**frame) && playout.frames.contains(frame));
            let mut need = BitRate::ZERO;
            for (count, frame) in (1..).zip(lacking) {
                let time_left = fetch_at(frame) - now;
                need = need.max(BitRate::of(count * frame_bytes, time_left.max(SOON)));
                if time_left.is_zero() {
                    backlog.overdue = backlog.overdue + BitRate::of(frame_bytes, CATCH_UP);
                } else if time_left < SOON {
                    let due = &mut backlog.due[layers.of(timeline.play_time(*frame)).as_usize()];
                    *due = *due + BitRate::of(frame_bytes, SOON);
                }
            }
            backlog.need = backlog.need + need;
        }
        backlog
    }
}
