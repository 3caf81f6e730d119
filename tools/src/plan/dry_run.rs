//! Runs the sender's own scheduler in virtual time, with no viewers.

use std::io::Write;
use std::time::Duration;

use fuzzycast_common::text::table;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_sender::schedule::{Scheduler, Search};
use fuzzycast_sender::scheme::TitlePlan;
use serde_json::{Value, json};

use crate::figures::TrafficMeter;

/// What was measured in one run of the scheduler.
pub(super) struct DryRun {
    pub(super) search: Search,
    /// The traffic as the pacer sent it.
    pub(super) sent: TrafficMeter,
    /// The traffic as the calendar booked it, before the pacer evened it out.
    pub(super) booked: TrafficMeter,
    pub(super) mean: BitRate,
    pub(super) late_frames: u64,
}

impl DryRun {
    /// The run as one of the `searches` of `--compare --json`.
    pub(super) fn to_json(&self) -> Value {
        json!({
            "search": self.search.to_string(),
            "mean_bps": self.mean.bps(),
            "peak_bps": self.sent.peak().bps(),
            "booked_peak_bps": self.booked.peak().bps(),
        })
    }

    /// This run's rates beside the lower bound, and then a row for each of the `others`.
    pub(super) fn to_table(&self, bound: BitRate, others: &[Self]) -> String {
        let beside = |rate: BitRate| format!("{rate} ({:.3} of the bound)", rate / bound);
        let rates = table([
            ["lower bound".into(), bound.to_string()],
            ["mean".into(), beside(self.mean)],
            ["busiest second".into(), beside(self.sent.peak())],
            ["mean with headers".into(), beside(self.sent.on_wire(self.mean))],
        ]);
        if others.is_empty() {
            return rates;
        }
        let heading = ["SEARCH", "MEAN", "BUSIEST SECOND AS BOOKED", "AS PACED"].map(String::from);
        let row = |Self { search, mean, booked, sent, .. }: &Self| {
            [search.to_string(), beside(*mean), beside(booked.peak()), beside(sent.peak())]
        };
        format!("{rates}\n{}", table([heading].into_iter().chain(others.iter().map(row))))
    }
}

/// Runs the scheduler from time zero to `horizon`. `csv` gets a row for each frame, as its first packet leaves.
pub(super) fn run(
    titles: &[TitlePlan],
    search: Search,
    horizon: Duration,
    mut csv: Option<&mut dyn Write>,
) -> std::io::Result<DryRun> {
    let mut scheduler = Scheduler::new(Moment::ZERO, PacketSize::FULL, BitRate::UNLIMITED, search);
    for title in titles {
        scheduler.add_title(Moment::ZERO, title.clone());
    }
    if let Some(csv) = &mut csv {
        writeln!(csv, "time_s,title,frame,play_s,bytes,layer")?;
    }
    let mut now = Moment::ZERO;
    let end = now + horizon;
    let (mut sent, mut booked) = (TrafficMeter::default(), TrafficMeter::default());
    let mut late_frames = 0;
    while now < end {
        while let Some(burst) = scheduler.poll_burst(now) {
            sent.add_wire_bytes(burst.wire_bytes);
            sent.add_frame_bytes(now, burst.payload_bytes);
            booked.add_frame_bytes(burst.booked, burst.payload_bytes);
            late_frames += u64::from(burst.is_late(now));
            if let Some(csv) = &mut csv
                && burst.packets.start == 0
            {
                let (title, frame) = (burst.title.as_usize(), burst.frame);
                let timeline = titles[title].timeline();
                let parity = titles[title].stripe(frame).map_or(0, |it| it.carried_by(frame));
                let parity_bytes = usize::from(parity) * PacketSize::FULL.get();
                let bytes = timeline.layout().frame_len(frame) + parity_bytes;
                let (time, play) = (now.as_secs_f64(), timeline.play_time(frame).as_secs_f64());
                writeln!(csv, "{time:.6},{title},{frame},{play:.3},{bytes},{}", burst.channel.0)?;
            }
        }
        now = scheduler.next_wake();
    }
    csv.map_or(Ok(()), Write::flush)?;
    Ok(DryRun { search, mean: sent.mean(Moment::ZERO..end), sent, booked, late_frames })
}
