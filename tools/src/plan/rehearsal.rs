//! Runs the sender's own scheduler in virtual time, with no viewers.

use std::io::Write;
use std::time::Duration;

use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_sender::schedule::{Scheduler, Search};
use fuzzycast_sender::scheme::TitlePlan;

use crate::meter::Meter;

/// What a schedule came to.
pub(super) struct Run {
    pub(super) search: Search,
    pub(super) meter: Meter,
    /// As the calendar booked it, before the pacer evened it out.
    pub(super) booked: Meter,
    pub(super) mean: BitRate,
    pub(super) late_frames: u64,
}

/// Runs the schedule from time zero. In the CSV, a frame's time is its first packet's.
pub(super) fn broadcast(
    titles: &[TitlePlan],
    search: Search,
    horizon: Duration,
    mut csv: Option<&mut dyn Write>,
) -> std::io::Result<Run> {
    let mut scheduler = Scheduler::new(Moment::ZERO, PacketSize::FULL, BitRate::UNLIMITED, search);
    for title in titles {
        scheduler.add_title(Moment::ZERO, title.clone());
    }
    csv.as_mut().map_or(Ok(()), |csv| writeln!(csv, "time_s,title,frame,play_s,bytes,layer"))?;
    let (mut now, end) = (Moment::ZERO, Moment::ZERO + horizon);
    let (mut meter, mut booked, mut late_frames) = (Meter::default(), Meter::default(), 0);
    while now < end {
        while let Some(burst) = scheduler.poll_burst(now) {
            meter.add_wire_bytes(burst.wire_bytes);
            late_frames += u64::from(burst.is_late(now));
            let (title, frame) = (burst.title.as_usize(), burst.frame);
            let timeline = titles[title].timeline();
            let parity = titles[title].stripe(frame).map_or(0, |stripe| stripe.carried_by(frame));
            let bytes =
                timeline.layout().frame_len(frame) + usize::from(parity) * PacketSize::FULL.get();
            meter.add_frame_bytes(now, burst.payload_bytes);
            booked.add_frame_bytes(burst.booked, burst.payload_bytes);
            if let Some(csv) = &mut csv
                && burst.packets.start == 0
            {
                let (time, play) = (now.as_secs_f64(), timeline.play_time(frame).as_secs_f64());
                writeln!(csv, "{time:.6},{title},{frame},{play:.3},{bytes},{}", burst.channel.0)?;
            }
        }
        now = scheduler.next_wake();
    }
    csv.map_or(Ok(()), Write::flush)?;
    Ok(Run { search, mean: meter.mean(Moment::ZERO..end), meter, booked, late_frames })
}
