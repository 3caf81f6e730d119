//! The least that any sender must send to one set of viewers.
//!
//! A viewer can use a transmission of a frame that comes between its arrival and the moment at
//! which it plays that frame. So each frame has a set of intervals that must all be hit, and the
//! fewest transmissions come from sending at the earliest deadline that no earlier one has met.
//! This grants the sender foreknowledge of every seek, and the viewers ports and disks without limit.

use std::ops::Range;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{Moment, PlayTime, Speed};

use super::Scenario;
use crate::meter::Meter;

/// A stretch of one title that one viewer plays.
struct Viewing {
    arrival: Moment,
    stretch: Range<PlayTime>,
    begins: Moment,
    speed: Speed,
    /// When it plays the frame that is being considered.
    deadline: Moment,
}

/// What such a sender sends, over time, to the viewers whose numbers are `served`.
pub(super) fn least(scenario: &Scenario, served: impl Fn(usize) -> bool) -> Meter {
    let mut viewings: Vec<Vec<Viewing>> = scenario.titles.iter().map(|_| Vec::new()).collect();
    for (viewer, &arrival) in scenario.arrivals.iter().enumerate().filter(|(it, _)| served(*it)) {
        let mut begins = arrival + scenario.wait;
        for portion in scenario.path(viewer) {
            let duration = scenario.titles[portion.as_usize()].timeline().duration();
            let script = scenario.script(viewer, duration);
            for mut stretch in script.stretches {
                let (speed, length) = (script.speed, stretch.end - stretch.start);
                // A frame may have the title's very end as its play time.
                if stretch.end == duration {
                    stretch.end = PlayTime::from_millis(u32::MAX);
                }
                viewings[portion.as_usize()].push(Viewing {
                    arrival,
                    stretch,
                    begins,
                    speed,
                    deadline: begins,
                });
                begins += speed.time_for(length);
            }
        }
    }
    let mut meter = Meter::default();
    for (title, viewings) in scenario.titles.iter().zip(viewings) {
        send(title.timeline(), viewings, &mut meter);
    }
    meter
}

fn send(timeline: &Timeline, mut waiting: Vec<Viewing>, meter: &mut Meter) {
    waiting.sort_by_key(|it| std::cmp::Reverse(it.stretch.start));
    let mut playing = Vec::new();
    for &frame in timeline.play_order() {
        let (time, bytes) = (timeline.play_time(frame), timeline.layout().frame_len(frame) as u64);
        playing.extend(std::iter::from_fn(|| waiting.pop_if(|it| it.stretch.start <= time)));
        playing.retain_mut(|it| {
            it.deadline = it.begins + it.speed.time_for(time - it.stretch.start);
            time < it.stretch.end
        });
        // The order hardly changes from one frame to the next, so this takes about one pass.
        playing.sort_by_key(|it| it.deadline);
        let mut sent = None;
        for viewing in &playing {
            if sent.is_none_or(|sent| sent < viewing.arrival) {
                sent = Some(viewing.deadline);
                meter.add_frame_bytes(viewing.deadline, bytes);
            }
        }
    }
}
