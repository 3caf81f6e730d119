//! The figures that `simulate` prints for the multicast schemes.

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::text::table;
use fuzzycast_common::units::{BitRate, Moment};

use super::baseline::{self, Technique};
use super::client::ClientStats;
use super::event_loop::RunResult;
use super::optimum::offline_optimum;
use super::scenario::Scenario;
use crate::figures::in_streams;
use crate::story_cost::StoryCost;

/// Unless a field says otherwise, a figure about viewers is the worst one's, and a ratio is to the title's size.
#[derive(Debug, serde::Serialize)]
pub(super) struct RunSummary {
    pub(super) mean_bps: f64,
    pub(super) bound_bps: f64,
    /// The offline optimum for the viewers who were admitted, over the same span as the mean.
    pub(super) least_bps: f64,
    pub(super) peak_bps: f64,
    pub(super) wire_bps: f64,
    /// One title's mean rate, so that the other rates can be read as numbers of unicast streams.
    pub(super) stream_bps: f64,
    /// Whether the mean leaves out the run's start and end, when fewer are watching.
    steady: bool,
    viewers: usize,
    pub(super) refused_viewers: usize,
    pub(super) stalled_viewers: usize,
    pub(super) stalled_s: f64,
    pub(super) received_ratio: f64,
    /// This and `unicast_ratio` are means over the viewers.
    mean_received_ratio: f64,
    pub(super) unicast_ratio: f64,
    /// With `--link-rate`, the share of multicast packets that viewers' ports dropped.
    pub(super) dropped_ratio: f64,
    pub(super) peak_buffer_ratio: f64,
    pub(super) peak_client_bps: f64,
    pub(super) start_delay_s: f64,
    /// The first viewer's time on disk under the Fuzzycast paper's model, over the play time.
    pub(super) disk_time_ratio: f64,
    /// Under `merge`, what the older techniques would need for the same arrivals.
    pub(super) baselines: Vec<Baseline>,
}

#[derive(Debug, serde::Serialize)]
pub(super) struct Baseline {
    name: Technique,
    pub(super) mean_bps: f64,
    wait_s: f64,
}

impl RunSummary {
    pub(super) fn new(scenario: &Scenario, result: &RunResult) -> Self {
        let RunResult { meter, clients, end } = result;
        let served: Vec<_> = clients.iter().filter(|it| !it.refused).copied().collect();
        let is_served = |client: usize| clients.get(client).is_some_and(|it| !it.refused);
        let served_count = served.len().max(1) as f64;
        let worst = |of: &dyn Fn(&ClientStats) -> f64| served.iter().map(of).fold(0.0, f64::max);
        let total = |of: fn(&ClientStats) -> u64| served.iter().map(of).sum::<u64>() as f64;
        let received: f64 = served.iter().map(|it| it.received_bytes as f64).sum();
        let (duration, size) = scenario.mean_path();

        let warmed_up = Moment::ZERO + scenario.wait + duration;
        let steady = scenario.last_arrival() >= warmed_up + duration / 4;
        let span = if steady { warmed_up..scenario.last_arrival() } else { Moment::ZERO..*end };
        let mean = meter.mean(span.clone());
        let title = &scenario.titles[0];
        let arrivals = title.plan_options().needs_leases().then_some(scenario.per_play_time);
        let story = scenario.story.as_ref().map(|story| StoryCost::new(story, &scenario.titles));
        let bound = match (story, arrivals) {
            (Some(story), Some(_)) => story.bound(arrivals, scenario.wait),
            (Some(story), None) => story.bound(None, title.wait()),
            (None, Some(arrivals)) => title.bound_for(arrivals, scenario.wait),
            (None, None) => title.bound(),
        };
        let mut baselines = Vec::new();
        if title.plan_options().scheme() == Scheme::Merge && scenario.story.is_none() {
            for name in [Technique::LatestPatch, Technique::Partition] {
                let (meter, wait) = baseline::run(name, scenario);
                let mean_bps = meter.mean(span.clone()).bps();
                baselines.push(Baseline { name, mean_bps, wait_s: wait.as_secs_f64() });
            }
        }
        Self {
            mean_bps: mean.bps(),
            bound_bps: bound.bps(),
            least_bps: offline_optimum(scenario, is_served).mean(span).bps(),
            peak_bps: meter.peak().bps(),
            wire_bps: meter.on_wire(mean).bps(),
            stream_bps: size * 8.0 / duration.as_secs_f64(),
            steady,
            viewers: clients.len(),
            refused_viewers: clients.len() - served.len(),
            stalled_viewers: served.iter().filter(|it| it.counters.stalls > 0).count(),
            stalled_s: worst(&|it| it.counters.stalled.as_secs_f64()),
            received_ratio: worst(&|it| it.received_bytes as f64 / it.played_bytes.max(1) as f64),
            mean_received_ratio: received / served_count / size,
            unicast_ratio: total(|it| it.counters.unicast_bytes) / served_count / size,
            dropped_ratio: total(|it| it.dropped_packets) / total(|it| it.offered_packets).max(1.0),
            peak_buffer_ratio: worst(&|it| it.peak_buffer_bytes as f64) / size,
            peak_client_bps: worst(&|it| it.busiest_second_bytes as f64) * 8.0,
            start_delay_s: worst(&|it| it.counters.start_delay.unwrap_or_default().as_secs_f64()),
            disk_time_ratio: worst(&|it| {
                it.disk.map_or(0.0, |disk| disk.model_time().div_duration_f64(duration))
            }),
            baselines,
        }
    }

    pub(super) fn to_table(&self) -> String {
        let rate = |bps| in_streams(bps, BitRate::from_bps(self.stream_bps));
        let percent = |ratio: f64, of: &str| format!("{:.1}% of the {of}", ratio * 100.0);
        let (of_bound, of_least) = (self.mean_bps / self.bound_bps, self.mean_bps / self.least_bps);
        let mean = rate(self.mean_bps);
        let mut rows = Vec::new();
        let mut row = |name: &str, value: String| rows.push([name.into(), value]);
        row("lower bound, at 1x from start to end", rate(self.bound_bps));
        row("least for these viewers", rate(self.least_bps));
        row(
            if self.steady { "sender's mean" } else { "sender's mean, start and end included" },
            format!("{mean}, {of_bound:.3} of the bound, {of_least:.3} of the least"),
        );
        row("sender's busiest second", rate(self.peak_bps));
        row("viewers refused", format!("{} of {}", self.refused_viewers, self.viewers));
        row("viewers who stalled", format!("{} of {}", self.stalled_viewers, self.viewers));
        row("longest start", format!("{:.2} s", self.start_delay_s));
        row("most received", percent(self.received_ratio, "title"));
        row("mean by unicast", percent(self.unicast_ratio, "title"));
        row("most buffered", percent(self.peak_buffer_ratio, "title"));
        row("a viewer's busiest second", rate(self.peak_client_bps));
        if self.dropped_ratio > 0.0 {
            row("dropped at viewers' ports", percent(self.dropped_ratio, "multicast"));
        }
        if self.disk_time_ratio > 0.0 {
            row("time on a 2001 disk", percent(self.disk_time_ratio, "play time"));
        }
        for Baseline { name, mean_bps, wait_s } in &self.baselines {
            row(&name.to_string(), format!("{}, with a wait of {wait_s:.0} s", rate(*mean_bps)));
        }
        table(rows)
    }
}
