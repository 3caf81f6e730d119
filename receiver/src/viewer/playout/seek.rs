//! Where on the timeline a seek lands.

use std::time::Duration;

use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::PlayTime;

/// The play time at which a reader begins that seeks to this frame.
///
/// Usually that is the frame's own. But in some titles the first minute or so has a play time near zero, because
/// players read it on opening, and play times leap at its end. A frame before the leap is placed by interpolation.
pub(super) fn seek_position(frame: FrameIndex, timeline: &Timeline) -> PlayTime {
    const OPENING_BYTES: u64 = 8 << 20;
    const EARLY: PlayTime = PlayTime::from_millis(10_000);
    const LEAP: Duration = Duration::from_secs(2);
    let (layout, own) = (timeline.layout(), timeline.play_time(frame));
    let end = layout.frame_at(OPENING_BYTES).0.min(layout.frame_count());
    let time = |index| timeline.play_time(FrameIndex(index));
    let mut early = (frame.0 + 1..end).take_while(|index| time(index - 1) < EARLY);
    let leap = early.find(|index| time(*index) - time(index - 1) > LEAP);
    leap.map_or(own, |leap| own.max((time(leap).as_duration() * frame.0 / leap).into()))
}
