use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::text::table;
use fuzzycast_common::units::{BitRate, Moment};

use super::Scenario;
use super::baseline::{self, Technique};
use super::least::least;
use super::party::Experience;
use super::world::Outcome;
use crate::meter::in_streams;

/// The figures of a simulation. Ratios are to the title's size, and for the worst viewer.
#[derive(Debug, serde::Serialize)]
pub(super) struct Summary {
    pub(super) mean_bps: f64,
    pub(super) bound_bps: f64,
    /// The least that any sender needs for these very viewers, over the same span as the mean.
    pub(super) least_bps: f64,
    pub(super) peak_bps: f64,
    pub(super) wire_bps: f64,
    /// One title's mean rate, so that the others can be read as streams.
    pub(super) stream_bps: f64,
    /// Whether the mean leaves out the run's start and end, when fewer are watching.
    steady: bool,
    viewers: usize,
    pub(super) refused_viewers: usize,
    pub(super) stalled_viewers: usize,
    /// The time that the worst of them lost.
    pub(super) stalled_s: f64,
    pub(super) received_ratio: f64,
    /// These two are means over the viewers.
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

impl Summary {
    pub(super) fn new(scenario: &Scenario, outcome: &Outcome) -> Self {
        let Outcome { meter, experiences: everyone, end } = outcome;
        let experiences: Vec<_> = everyone.iter().filter(|it| !it.refused).copied().collect();
        let (title, (duration, size)) = (&scenario.titles[0], scenario.mean_path());
        let timeline = title.timeline();
        let worst = |figure: &dyn Fn(&Experience) -> f64| {
            experiences.iter().map(figure).fold(0.0, f64::max)
        };

        let warm = Moment::ZERO + scenario.wait + duration;
        let last = scenario.arrivals.last().copied().unwrap_or_default();
        let steady = last >= warm + duration / 4;
        let span = if steady { warm..last } else { Moment::ZERO..*end };
        let (mean, options) = (meter.mean(span.clone()), title.options());
        let arrivals = options.needs_leases().then_some(scenario.per_play_time);
        let bound = match (scenario.branching(), arrivals) {
            (Some(story), Some(_)) => story.bound(arrivals, scenario.wait),
            (Some(story), None) => story.bound(None, title.wait()),
            (None, Some(arrivals)) => title.bound_for(arrivals, scenario.wait),
            (None, None) => title.bound(),
        };
        let baseline = |name| {
            let (meter, wait) = baseline::run(
                name,
                timeline,
                options.client_rate(timeline),
                scenario.wait,
                &scenario.arrivals,
            );
            Baseline { name, mean_bps: meter.mean(span.clone()).bps(), wait_s: wait.as_secs_f64() }
        };
        let techniques = [Technique::LatestPatch, Technique::Partition]
            .into_iter()
            .filter(|_| options.scheme() == Scheme::Merge && scenario.story.is_none());
        let total =
            |figure: fn(&Experience) -> u64| experiences.iter().map(figure).sum::<u64>() as f64;
        Self {
            mean_bps: mean.bps(),
            bound_bps: bound.bps(),
            least_bps: least(scenario, |viewer| everyone.get(viewer).is_some_and(|it| !it.refused))
                .mean(span.clone())
                .bps(),
            baselines: techniques.map(baseline).collect(),
            peak_bps: meter.peak().bps(),
            wire_bps: meter.on_wire(mean).bps(),
            stream_bps: size * 8.0 / duration.as_secs_f64(),
            steady,
            viewers: everyone.len(),
            refused_viewers: everyone.len() - experiences.len(),
            stalled_viewers: experiences.iter().filter(|it| it.tally.stalls > 0).count(),
            stalled_s: worst(&|it| it.tally.stalled.as_secs_f64()),
            received_ratio: worst(&|it| it.received_bytes as f64 / it.played_bytes.max(1) as f64),
            mean_received_ratio: experiences.iter().map(|it| it.received_bytes as f64).sum::<f64>()
                / experiences.len().max(1) as f64
                / size,
            unicast_ratio: total(|it| it.tally.unicast_bytes)
                / experiences.len().max(1) as f64
                / size,
            dropped_ratio: total(|it| it.dropped_packets) / total(|it| it.offered_packets).max(1.0),
            peak_buffer_ratio: worst(&|it| it.peak_buffer_bytes as f64) / size,
            peak_client_bps: worst(&|it| it.busiest_second_bytes as f64) * 8.0,
            start_delay_s: worst(&|it| it.tally.start_delay.unwrap_or_default().as_secs_f64()),
            disk_time_ratio: worst(&|it| {
                it.disk.map_or(0.0, |disk| disk.model_time().div_duration_f64(duration))
            }),
        }
    }

    pub(super) fn to_table(&self) -> String {
        let rate = |bps| in_streams(bps, BitRate::from_bps(self.stream_bps));
        let percent = |ratio: f64, of: &str| format!("{:.1}% of the {of}", ratio * 100.0);
        let mean =
            if self.steady { "sender's mean" } else { "sender's mean, start and end included" };
        let rows = [
            ("lower bound, at 1x from start to end", rate(self.bound_bps)),
            ("least for these viewers", rate(self.least_bps)),
            (
                mean,
                format!(
                    "{}, {:.3} of the bound, {:.3} of the least",
                    rate(self.mean_bps),
                    self.mean_bps / self.bound_bps,
                    self.mean_bps / self.least_bps
                ),
            ),
            ("sender's busiest second", rate(self.peak_bps)),
            ("viewers refused", format!("{} of {}", self.refused_viewers, self.viewers)),
            ("viewers who stalled", format!("{} of {}", self.stalled_viewers, self.viewers)),
            ("longest start", format!("{:.2} s", self.start_delay_s)),
            ("most received", percent(self.received_ratio, "title")),
            ("mean by unicast", percent(self.unicast_ratio, "title")),
            ("most buffered", percent(self.peak_buffer_ratio, "title")),
            ("a viewer's busiest second", rate(self.peak_client_bps)),
        ];
        let dropped = (self.dropped_ratio > 0.0).then(|| {
            ["dropped at viewers' ports".into(), percent(self.dropped_ratio, "multicast")]
        });
        let disk = (self.disk_time_ratio > 0.0)
            .then(|| ["time on a 2001 disk".into(), percent(self.disk_time_ratio, "play time")]);
        let baseline = |it: &Baseline| {
            [
                it.name.to_string(),
                format!("{}, with a wait of {:.0} s", rate(it.mean_bps), it.wait_s),
            ]
        };
        table(
            rows.map(|(name, value)| [name.into(), value])
                .into_iter()
                .chain(dropped)
                .chain(disk)
                .chain(self.baselines.iter().map(baseline)),
        )
    }
}
