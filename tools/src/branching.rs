//! What a story costs, by the formulas of Zhao, Eager and Vernon's "Scalable On-Demand Streaming of
//! Non-Linear Media", taken over the real frames.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::story::{Snoop, Story};
use fuzzycast_common::text::table;
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;
use fuzzycast_sender::scheme::{SchemeOptions, TitlePlan};

use crate::meter::in_streams;
use crate::plot::Chart;

/// A story and its portions' timelines.
pub(crate) struct Branching<'a> {
    pub(crate) story: &'a Story,
    pub(crate) timelines: Vec<Arc<Timeline>>,
}

/// One policy at one demand.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Policy {
    pub(crate) policy: String,
    pub(crate) mean_bps: f64,
    /// What a viewer receives of portions that it does not play, over what it plays.
    client_overhead: Option<f64>,
}

impl Branching<'_> {
    /// The mean length and size of a path.
    pub(crate) fn mean_path(&self) -> (Duration, f64) {
        let weighted = self.shares().into_iter().zip(&self.timelines);
        let (time, size) = weighted.fold((0.0, 0.0), |sum, (share, it)| {
            (sum.0 + share * it.duration().as_secs_f64(), sum.1 + share * it.layout().size() as f64)
        });
        (Duration::from_secs_f64(time), size)
    }

    /// The rate of one unicast stream.
    pub(crate) fn stream(&self) -> BitRate {
        BitRate::of(self.mean_path().1 as u64, self.mean_path().0)
    }

    /// The part of the viewers who play each portion.
    fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.timelines.len()];
        for (share, path) in self.story.paths() {
            path.iter().for_each(|portion| shares[portion.as_usize()] += share);
        }
        shares
    }

    /// Equation 2. Without a number of arrivals it is for viewers at every moment.
    pub(crate) fn bound(&self, arrivals: Option<f64>, wait: Duration) -> BitRate {
        self.under(Snoop::Unrestricted, arrivals, wait).0
    }

    /// The least bandwidth that a policy can have, and the client overhead at that.
    fn under(&self, snoop: Snoop, arrivals: Option<f64>, wait: Duration) -> (BitRate, f64) {
        let (story, (length, size)) = (self.story.with_snoop(snoop), self.mean_path());
        let (mut leads, mut wasted) =
            (vec![0.0; self.timelines.len()], vec![0.0; self.timelines.len()]);
        for (share, path) in story.paths() {
            for (place, listening) in story.listening(&path, wait).iter().enumerate() {
                leads[place] += share * listening.lead.unwrap_or_default().as_secs_f64();
                wasted[place] += share * listening.wasted.as_secs_f64();
            }
        }
        let rate = |((timeline, share), lead): ((&Arc<Timeline>, f64), f64)| {
            // A periodic broadcast cannot serve a lead of nothing, so there the viewer waits again.
            let gap = arrivals
                .map_or(if lead > 0.0 { 0.0 } else { wait.as_secs_f64() }, |arrivals| {
                    length.as_secs_f64() / arrivals / share
                });
            timeline.bound(Duration::from_secs_f64((lead / share + gap).min(1e12)))
        };
        let rates: Vec<_> = self.timelines.iter().zip(self.shares()).zip(leads).map(rate).collect();
        (
            rates.iter().copied().sum(),
            rates.iter().zip(wasted).map(|(rate, time)| rate.bps() / 8.0 * time).sum::<f64>()
                / size,
        )
    }

    /// The snoop-ahead policies' bounds, and what the OPB planner makes of the story.
    pub(crate) fn policies(&self, arrivals: Option<f64>, options: &SchemeOptions) -> Vec<Policy> {
        let bounded = |snoop: &Snoop| {
            let (rate, overhead) = self.under(*snoop, arrivals, options.wait);
            Policy {
                policy: snoop.to_string(),
                mean_bps: rate.bps(),
                client_overhead: Some(overhead),
            }
        };
        let planned = |snoop: &Snoop| {
            let options = SchemeOptions {
                scheme: Some(Scheme::Opb),
                stop_idle: arrivals.is_some(),
                ..options.clone()
            };
            let plans =
                TitlePlan::for_story(&self.story.with_snoop(*snoop), &self.timelines, &options)
                    .ok()?;
            let per_second = arrivals.unwrap_or(1.0) / self.mean_path().0.as_secs_f64();
            let rate = |(plan, share): (&TitlePlan, f64)| {
                plan.expected_rate(per_second * share * plan.timeline().duration().as_secs_f64())
            };
            Some(Policy {
                policy: snoop.to_string(),
                mean_bps: plans.iter().zip(self.shares()).map(rate).sum::<BitRate>().bps(),
                client_overhead: None,
            })
        };
        Snoop::of(Scheme::Demand)
            .iter()
            .map(bounded)
            .chain(Snoop::of(Scheme::Opb).iter().filter_map(planned))
            .collect()
    }

    pub(crate) fn to_table(&self, bound: BitRate, policies: &[Policy]) -> String {
        let rate = |bps| in_streams(bps, self.stream());
        let row = |it: &Policy| {
            [
                it.policy.clone(),
                rate(it.mean_bps),
                it.client_overhead.map_or(String::new(), |it| format!("{:.0}%", it * 100.0)),
            ]
        };
        let first = [
            ["--snoop", "SENDER'S MEAN", "CLIENT OVERHEAD"].map(String::from),
            ["lower bound".into(), rate(bound.bps()), String::new()],
        ];
        table(first.into_iter().chain(policies.iter().map(row)))
    }

    /// The snoop-ahead policies against demand, as in the paper's figure 5.
    pub(crate) fn chart(&self, wait: Duration) -> Chart {
        let curve = |snoop: &Snoop| {
            let arrivals = (0..=16).map(|step| 10f64.powf(f64::from(step) / 4.0));
            (
                snoop.to_string(),
                arrivals
                    .map(|n| (n, self.under(*snoop, Some(n), wait).0 / self.stream()))
                    .collect(),
            )
        };
        Chart {
            x_label: "viewers a play time",
            y_label: "streams",
            logarithmic: true,
            curves: Snoop::of(Scheme::Demand).iter().map(curve).collect(),
        }
    }
}
