//! `--scheme unicast`: runs the sender's admission and rate optimiser in steps of a second, with no packets: each
//! flow delivers exactly its target rate. For comparison, it also serves the same arrivals by real-time streaming.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::text::table;
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{BitRate, Moment, PlayTime};
use fuzzycast_sender::flow::{FlowBook, FlowOptions, Reserve};
use fuzzycast_sender::smoothing::{Algorithm, Constraints, Plan, PlayoutCurve};

use super::optimum::offline_optimum;
use super::scenario::Scenario;
use crate::figures::TrafficMeter;

#[derive(Debug, Default, serde::Serialize)]
pub(super) struct UnicastSummary {
    viewers: usize,
    pub(super) served_viewers: usize,
    refused_viewers: usize,
    pub(super) stalled_viewers: usize,
    /// The play time that is buffered, averaged over every second of every viewer.
    pub(super) mean_buffer_s: f64,
    mean_bps: f64,
    pub(super) peak_bps: f64,
    /// The lower bound and the offline optimum, were the same viewers served by multicast.
    pub(super) bound_bps: f64,
    least_bps: f64,
    pub(super) real_time_served_viewers: usize,
    real_time_mean_buffer_s: f64,
}

struct UnicastViewer {
    address: IpAddr,
    /// Its play position, which is negative during the wait.
    position_s: f64,
    received_bytes: f64,
    stalled: bool,
}

/// Serves the scenario's first title, within `max_rate`, to viewers that can each buffer `buffer_bytes`.
pub(super) fn run(
    scenario: &Scenario,
    options: &FlowOptions,
    max_rate: BitRate,
    buffer_bytes: u64,
) -> (UnicastSummary, TrafficMeter) {
    const LEASE: LeaseId = LeaseId(0);
    let title = &scenario.titles[0];
    let timeline = title.timeline();
    let size = timeline.layout().size() as f64;
    let duration_s = timeline.duration().as_secs_f64();
    let wait_s = Reserve::WAIT.as_secs_f64();
    let reserve = Reserve::new(Arc::clone(timeline), buffer_bytes, options);
    let mut book = FlowBook::new(options.clone());
    let mut meter = TrafficMeter::default();
    let mut summary = UnicastSummary::default();
    let mut viewers = Vec::<UnicastViewer>::new();
    let mut arrivals = (0..).zip(&scenario.arrivals).peekable();
    let mut now = Moment::ZERO;
    let (mut buffer_sum_s, mut samples) = (0.0, 0.0);
    while arrivals.peek().is_some() || !viewers.is_empty() {
        let mut claim = |viewer: &UnicastViewer| {
            let want = reserve.want_at(viewer.position_s, viewer.received_bytes, false);
            book.claim(now, (viewer.address, LEASE), want, scenario.link_rate, max_rate).is_ok()
        };
        for viewer in viewers.iter().filter(|viewer| viewer.received_bytes < size) {
            claim(viewer);
        }
        while let Some((number, _)) = arrivals.next_if(|(_, at)| **at <= now) {
            let address = Ipv4Addr::from_bits(number).into();
            let viewer =
                UnicastViewer { address, position_s: -wait_s, received_bytes: 0.0, stalled: false };
            if claim(&viewer) {
                summary.served_viewers += 1;
                viewers.push(viewer);
            }
        }
        if viewers.is_empty() {
            now = arrivals.peek().map_or(now, |(_, at)| **at);
            continue;
        }
        book.optimise(now, max_rate);
        let mut sent_bytes = 0.0;
        for viewer in &mut viewers {
            let (_, target) = book.rates((viewer.address, Some(LEASE)));
            sent_bytes += target.bps() / 8.0;
            viewer.received_bytes += target.bps() / 8.0;
            viewer.position_s += 1.0;
            if viewer.received_bytes + 1.0 >= size {
                viewer.received_bytes = size;
                book.end((viewer.address, LEASE));
            }
            let ahead = playable(timeline, viewer.received_bytes).as_secs_f64() - viewer.position_s;
            viewer.stalled |= ahead < 0.0 && viewer.position_s < duration_s;
            buffer_sum_s += ahead.max(0.0);
            samples += 1.0;
        }
        let finished = viewers.extract_if(.., |viewer| viewer.position_s >= duration_s);
        summary.stalled_viewers += finished.filter(|viewer| viewer.stalled).count();
        meter.add_frame_bytes(now, sent_bytes as u64);
        now += Duration::from_secs(1);
    }
    summary.viewers = scenario.arrivals.len();
    summary.refused_viewers = summary.viewers - summary.served_viewers;
    summary.mean_buffer_s = buffer_sum_s / f64::max(samples, 1.0);
    summary.mean_bps = meter.mean(Moment::ZERO..now).bps();
    summary.peak_bps = meter.peak().bps();
    summary.bound_bps = title.bound_for(scenario.per_play_time, title.wait()).bps();
    summary.least_bps = offline_optimum(scenario, |_| true).mean(Moment::ZERO..now).bps();
    summary.real_time_served_viewers = served_in_real_time(scenario, max_rate);
    summary.real_time_mean_buffer_s = wait_s;
    (summary, meter)
}

/// How far a viewer can play with the title's first `bytes`.
fn playable(timeline: &Timeline, bytes: f64) -> PlayTime {
    let layout = timeline.layout();
    match timeline.play_order().get((bytes as usize + 1) / layout.frame_bytes()) {
        Some(frame) if bytes < layout.size() as f64 => timeline.play_time(*frame),
        _ => timeline.duration(),
    }
}

/// How many viewers real-time streaming admits. For as long as it plays, each reserves the title's peak rate after
/// smoothing with a buffer as long as the wait.
fn served_in_real_time(scenario: &Scenario, max_rate: BitRate) -> usize {
    let timeline = scenario.titles[0].timeline();
    let wait = Reserve::WAIT;
    let constraints =
        Constraints { buffer: timeline.mean_rate().bytes_in(wait), wait, residency: wait };
    let peak = Plan::new(&PlayoutCurve::of(timeline), Algorithm::Mvba, constraints).peak();
    let fits_port = scenario.link_rate.is_none_or(|link| peak <= link);
    let max_streams = if fits_port { (max_rate / peak + 1e-3) as usize } else { 0 };
    let mut stream_ends = VecDeque::new();
    let mut served = 0;
    for &arrival in &scenario.arrivals {
        stream_ends.drain(..stream_ends.partition_point(|end| *end <= arrival));
        if stream_ends.len() < max_streams {
            stream_ends.push_back(arrival + timeline.duration().as_duration());
            served += 1;
        }
    }
    served
}

impl UnicastSummary {
    pub(super) fn to_table(&self) -> String {
        let served = |count: usize| format!("{count} of {}", self.viewers);
        let seconds = |time: f64| format!("{time:.0} s");
        let rows = [
            ("", "OPTIMISED".into(), "REAL TIME".into()),
            ("viewers served", served(self.served_viewers), served(self.real_time_served_viewers)),
            ("mean buffer", seconds(self.mean_buffer_s), seconds(self.real_time_mean_buffer_s)),
            ("viewers who stalled", self.stalled_viewers.to_string(), String::new()),
            ("sender's mean", BitRate::from_bps(self.mean_bps).to_string(), String::new()),
        ];
        table(rows.map(|(name, optimised, real_time)| [name.into(), optimised, real_time]))
    }
}
