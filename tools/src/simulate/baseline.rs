//! Latest Patch and Partition (Eager, Vernon and Zahorjan), the techniques with which `--scheme merge` is compared.
//! No sender runs them, so they are modelled as continuous streams, with no frames or packets.
//!
//! Both send the title smoothed to a constant rate. Times and positions are in seconds, and rates are multiples of
//! that constant rate.

use std::time::Duration;

use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::Moment;

use super::scenario::Scenario;
use crate::figures::TrafficMeter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Technique {
    /// A viewer's stream runs at the client rate until it meets an earlier viewer's play point.
    LatestPatch,
    /// Streams are cut into k substreams, and a viewer receives k + 1: in each period, one more of the earlier
    /// viewer's and one fewer of its own.
    Partition,
}

impl std::fmt::Display for Technique {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::LatestPatch { "Latest Patch" } else { "Partition" })
    }
}

/// A stream, which one or more viewers share.
#[derive(Clone, Copy)]
struct SharedStream {
    /// When its most advanced viewer plays position zero. This also identifies the stream.
    origin: f64,
    /// The position up to which it has been sent.
    sent: f64,
    merge: Option<PendingMerge>,
}

/// A stream's attempt to catch up with an earlier one.
#[derive(Clone, Copy)]
struct PendingMerge {
    /// The `origin` of the earlier stream.
    target: f64,
    begins: f64,
    ends: f64,
}

struct FluidModel {
    technique: Technique,
    client_rate: f64,
    /// Under Partition, k: the fewest substreams for which k + 1 of them fit the client rate.
    substreams: f64,
    /// How long the smoothed title takes to send.
    length: f64,
    /// Oldest first.
    streams: Vec<SharedStream>,
}

/// Serves the scenario's first title. Returns the sender's traffic, and how long viewers must wait.
///
/// As in the paper's "reduced start-up", the title is smoothed to the lowest rate that needs no longer than the
/// scenario's wait, but that rate takes at most half of what the client can receive beyond the title's mean.
pub(super) fn run(technique: Technique, scenario: &Scenario) -> (TrafficMeter, Duration) {
    let timeline = scenario.titles[0].timeline();
    let client_bps = scenario.titles[0].plan_options().client_rate(timeline).bps();
    let wait = scenario.wait.as_secs_f64();
    let for_wait = bits_due(timeline).map(|(bits, time)| bits / (time + wait)).fold(0.0, f64::max);
    let mean = timeline.mean_rate().bps().min(client_bps / 1.01);
    let mut bps = for_wait.clamp(mean, mean.midpoint(client_bps));
    let substreams = (1.0 / (client_bps / bps - 1.0) - 1e-6).ceil();
    if technique == Technique::Partition {
        bps = client_bps / (1.0 + 1.0 / substreams);
    }
    let delay = bits_due(timeline).map(|(bits, time)| bits / bps - time).fold(0.0, f64::max);
    // What smoothing leaves of the wait is spent on batching: viewers who arrive within it share a stream.
    let batching = (wait - delay).max(0.0);

    let length = timeline.layout().size() as f64 * 8.0 / bps;
    let client_rate = client_bps / bps;
    let mut model = FluidModel { technique, client_rate, substreams, length, streams: Vec::new() };
    let mut meter = TrafficMeter::default();
    let mut now = 0.0;
    let step = length / 20_000.0;
    for arrival in scenario.arrivals.iter().map(|at| at.as_secs_f64()).chain([f64::INFINITY]) {
        while now < arrival && !model.streams.is_empty() {
            let bytes = model.step(now, step) * step * bps / 8.0;
            meter.add_frame_bytes(Moment::from_nanos((now * 1e9) as u64), bytes as u64);
            now += step;
        }
        now = now.max(arrival);
        if model.streams.last().is_none_or(|newest| newest.origin < arrival) {
            model.streams.push(SharedStream { origin: now + batching, sent: 0.0, merge: None });
        }
    }
    (meter, Duration::from_secs_f64(delay + batching))
}

/// For each frame in play order: the bits up to its end, and its play time.
fn bits_due(timeline: &Timeline) -> impl Iterator<Item = (f64, f64)> {
    timeline.play_order().iter().scan(0.0, |bits, frame| {
        *bits += timeline.layout().frame_len(*frame) as f64 * 8.0;
        Some((*bits, timeline.play_time(*frame).as_secs_f64()))
    })
}

impl SharedStream {
    /// Under Partition, how many periods of its merge the stream has finished.
    fn periods_done(&self, now: f64) -> Option<f64> {
        self.merge.map(|merge| ((now - merge.begins) / (self.origin - merge.target)).floor())
    }
}

impl FluidModel {
    /// The merge of `stream` into the stream whose origin is `target`, if it began as soon as possible.
    fn plan_merge(&self, now: f64, stream: SharedStream, target: f64) -> PendingMerge {
        let begins = now.max(stream.origin);
        let lag = (begins - target - stream.sent).max(0.0);
        let takes = match self.technique {
            Technique::LatestPatch => lag / (self.client_rate - 1.0),
            Technique::Partition => self.substreams * (stream.origin - target),
        };
        PendingMerge { target, begins, ends: begins + takes }
    }

    /// Earliest Reachable Merge Target: a stream keeps its merge while the target lasts long enough. Otherwise it
    /// picks the nearest earlier stream that it can catch before that one ends.
    fn choose_merge(&self, now: f64, index: usize) -> Option<PendingMerge> {
        let (stream, earlier) = (self.streams[index], &self.streams[..index]);
        let end_of = |it: &SharedStream| it.merge.map_or(it.origin + self.length, |it| it.ends);
        if let Some(merge) = stream.merge
            && earlier.iter().any(|it| it.origin == merge.target && merge.ends <= end_of(it))
        {
            return Some(merge);
        }
        earlier.iter().rev().find_map(|target| {
            let merge = self.plan_merge(now, stream, target.origin);
            (merge.ends <= end_of(target)).then_some(merge)
        })
    }

    /// Under Partition, the share of a stream's substreams that its own viewers or those merging into it receive.
    fn share_in_use(&self, now: f64, stream: SharedStream) -> f64 {
        let is_merging = |it: &&SharedStream| it.merge.is_some_and(|it| it.target == stream.origin);
        let periods = self.streams.iter().filter(is_merging).filter_map(|it| it.periods_done(now));
        let snooped = periods.fold(0.0, |most, done| (done + 1.0).max(most));
        let own = self.substreams - stream.periods_done(now).unwrap_or(0.0);
        own.max(snooped).min(self.substreams) / self.substreams
    }

    /// Advances by `step` seconds, and returns the sender's rate meanwhile.
    fn step(&mut self, now: f64, step: f64) -> f64 {
        let has_merged = |it: &SharedStream| it.merge.is_some_and(|merge| merge.ends <= now);
        while let Some(index) = self.streams.iter().rposition(has_merged) {
            let origin = self.streams.remove(index).merge.map_or(0.0, |merge| merge.target);
            // The new viewers lack what the target had sent beyond its play point, so it goes back there.
            for target in self.streams.iter_mut().filter(|it| it.origin == origin) {
                *target = SharedStream { origin, sent: now - origin, merge: None };
            }
        }
        self.streams.retain(|stream| stream.sent < self.length);
        for index in 0..self.streams.len() {
            self.streams[index].merge = self.choose_merge(now, index);
        }
        let mut total = 0.0;
        for index in 0..self.streams.len() {
            let stream = self.streams[index];
            if now < stream.origin {
                continue;
            }
            let (speed, cost) = match self.technique {
                Technique::Partition => (1.0, self.share_in_use(now, stream)),
                _ if stream.merge.is_some() => (self.client_rate, self.client_rate),
                _ if stream.sent > now + step - stream.origin => (0.0, 0.0),
                _ => (1.0, 1.0),
            };
            self.streams[index].sent += speed * step;
            total += cost;
        }
        total
    }
}
