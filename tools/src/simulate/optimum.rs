//! The offline optimum, printed as "the least": the least that any sender must send to one given set of viewers.
//!
//! A viewer can use a transmission of a frame that comes between its arrival and the moment at
//! which it plays that frame. So each frame has a set of intervals that must all be hit, and the
//! fewest transmissions come from sending at the earliest deadline that no earlier one has met.
//! This grants the sender foreknowledge of every seek, and the viewers ports and disks without limit.

use std::ops::Range;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{Moment, PlayTime, Speed};

use super::behaviour::ViewingPlan;
use super::scenario::Scenario;
use crate::figures::TrafficMeter;

/// A range of one title that one viewer plays without a seek.
struct PlayedRange {
    /// When the viewer arrived, and so began to receive.
    arrival: Moment,
    range: Range<PlayTime>,
    /// When the start of the range plays.
    begins: Moment,
    speed: Speed,
    /// When the viewer plays the frame that is being scheduled.
    deadline: Moment,
}

/// The optimal sender's traffic. `is_served` says, by its number, whether a client counts.
pub(super) fn offline_optimum(
    scenario: &Scenario,
    is_served: impl Fn(usize) -> bool,
) -> TrafficMeter {
    let mut by_title: Vec<Vec<PlayedRange>> = scenario.titles.iter().map(|_| Vec::new()).collect();
    for (client, &arrival) in scenario.arrivals.iter().enumerate().filter(|it| is_served(it.0)) {
        let mut begins = arrival + scenario.wait;
        for portion in scenario.path(client) {
            let duration = scenario.titles[portion.as_usize()].timeline().duration();
            let ViewingPlan { speed, ranges } = scenario.viewing_plan(client, duration);
            for mut range in ranges {
                let length = range.end - range.start;
                // A frame may have the title's very end as its play time.
                if range.end == duration {
                    range.end = PlayTime::from_millis(u32::MAX);
                }
                let played = PlayedRange { arrival, range, begins, speed, deadline: begins };
                by_title[portion.as_usize()].push(played);
                begins += speed.time_for(length);
            }
        }
    }
    let mut meter = TrafficMeter::default();
    for (title, ranges) in scenario.titles.iter().zip(by_title) {
        schedule(title.timeline(), ranges, &mut meter);
    }
    meter
}

/// Meters the fewest transmissions of each frame of one title that serve all the ranges in `waiting`.
fn schedule(timeline: &Timeline, mut waiting: Vec<PlayedRange>, meter: &mut TrafficMeter) {
    waiting.sort_by_key(|it| std::cmp::Reverse(it.range.start));
    let mut playing = Vec::new();
    for &frame in timeline.play_order() {
        let time = timeline.play_time(frame);
        playing.extend(std::iter::from_fn(|| waiting.pop_if(|it| it.range.start <= time)));
        playing.retain_mut(|it| {
            it.deadline = it.begins + it.speed.time_for(time - it.range.start);
            time < it.range.end
        });
        // The order hardly changes from one frame to the next, so this takes about one pass.
        playing.sort_by_key(|it| it.deadline);
        let bytes = timeline.layout().frame_len(frame) as u64;
        let mut last_sent = None;
        for played in &playing {
            if last_sent.is_none_or(|sent| sent < played.arrival) {
                last_sent = Some(played.deadline);
                meter.add_frame_bytes(played.deadline, bytes);
            }
        }
    }
}
