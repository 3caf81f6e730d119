//! What a story costs, by the formulas of Zhao, Eager and Vernon's "Scalable On-Demand Streaming of
//! Non-Linear Media", taken over the real frames.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::story::{Snoop, Story};
use fuzzycast_common::text::table;
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::BitRate;
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};

use crate::figures::in_streams;
use crate::plot::LineChart;

/// In its methods, `arrivals` is the number of viewers in the time that a mean path plays. `None` means that viewers
/// may arrive at any moment, as a periodic broadcast assumes.
pub(crate) struct StoryCost<'a> {
    story: &'a Story,
    /// Each portion's timeline, and the fraction of the viewers who play it.
    timelines: Vec<Arc<Timeline>>,
    shares: Vec<f64>,
}

/// What one `--snoop` policy costs at one demand.
#[derive(Debug, serde::Serialize)]
pub(crate) struct PolicyCost {
    pub(crate) policy: String,
    pub(crate) mean_bps: f64,
    /// The bytes that a viewer receives of portions that it does not play, over those it plays. `None` under OPB.
    client_overhead: Option<f64>,
}

impl<'a> StoryCost<'a> {
    pub(crate) fn new(story: &'a Story, portions: &[TitlePlan]) -> Self {
        let mut shares = vec![0.0; portions.len()];
        for (share, path) in story.paths() {
            for portion in path {
                shares[portion.as_usize()] += share;
            }
        }
        let timelines = portions.iter().map(|plan| Arc::clone(plan.timeline())).collect();
        Self { story, timelines, shares }
    }

    /// The mean duration of a path, and its mean size in bytes.
    pub(crate) fn mean_path(&self) -> (Duration, f64) {
        let weighted = || self.shares.iter().zip(&self.timelines);
        let seconds = weighted().map(|(share, it)| share * it.duration().as_secs_f64()).sum();
        let size = weighted().map(|(share, it)| share * it.layout().size() as f64).sum();
        (Duration::from_secs_f64(seconds), size)
    }

    /// The rate of one unicast stream.
    pub(crate) fn stream(&self) -> BitRate {
        BitRate::of(self.mean_path().1 as u64, self.mean_path().0)
    }

    /// The lower bound for any policy (the paper's equation 2).
    pub(crate) fn bound(&self, arrivals: Option<f64>, wait: Duration) -> BitRate {
        self.policy_bound(Snoop::Unrestricted, arrivals, wait).0
    }

    /// The least bandwidth that a policy can have, and the client overhead at that bandwidth.
    fn policy_bound(&self, snoop: Snoop, arrivals: Option<f64>, wait: Duration) -> (BitRate, f64) {
        let story = self.story.with_snoop(snoop);
        let (duration, size) = self.mean_path();
        // For each portion, the seconds for which it is received before it plays, or in vain, weighted by path.
        let mut leads = vec![0.0; self.timelines.len()];
        let mut wasted = vec![0.0; self.timelines.len()];
        for (share, path) in story.paths() {
            for (portion, listening) in story.listening(&path, wait).iter().enumerate() {
                leads[portion] += share * listening.lead.unwrap_or_default().as_secs_f64();
                wasted[portion] += share * listening.wasted.as_secs_f64();
            }
        }
        let rate = |portion: usize| {
            let (share, lead) = (self.shares[portion], leads[portion]);
            let gap = match arrivals {
                Some(arrivals) => duration.as_secs_f64() / arrivals / share,
                None if lead > 0.0 => 0.0,
                // A periodic broadcast cannot serve a portion that has no lead, so there the viewer waits again.
                None => wait.as_secs_f64(),
            };
            self.timelines[portion].bound(Duration::from_secs_f64((lead / share + gap).min(1e12)))
        };
        let rates: Vec<_> = (0..self.timelines.len()).map(rate).collect();
        let wasted_bytes = rates.iter().zip(wasted).map(|(rate, time)| rate.bps() / 8.0 * time);
        (rates.iter().copied().sum(), wasted_bytes.sum::<f64>() / size)
    }

    /// The bound of each of `demand`'s policies, and then the planned rate of each of OPB's that can send the story.
    pub(crate) fn policies(&self, arrivals: Option<f64>, options: &PlanOptions) -> Vec<PolicyCost> {
        let mut costs = Vec::new();
        let mut add = |snoop: Snoop, rate: BitRate, client_overhead| {
            let policy = snoop.to_string();
            costs.push(PolicyCost { policy, mean_bps: rate.bps(), client_overhead });
        };
        for &snoop in Snoop::of(Scheme::Demand) {
            let (rate, overhead) = self.policy_bound(snoop, arrivals, options.wait);
            add(snoop, rate, Some(overhead));
        }
        let stop_idle = arrivals.is_some();
        let opb = PlanOptions { scheme: Some(Scheme::Opb), stop_idle, ..options.clone() };
        let per_second = arrivals.unwrap_or(1.0) / self.mean_path().0.as_secs_f64();
        let rate = |(plan, share): (&TitlePlan, &f64)| {
            plan.expected_rate(per_second * share * plan.timeline().duration().as_secs_f64())
        };
        for &snoop in Snoop::of(Scheme::Opb) {
            let story = self.story.with_snoop(snoop);
            if let Ok(plans) = TitlePlan::for_portions(&story, &self.timelines, &opb) {
                add(snoop, plans.iter().zip(&self.shares).map(rate).sum(), None);
            }
        }
        costs
    }

    pub(crate) fn to_table(&self, bound: BitRate, policies: &[PolicyCost]) -> String {
        let rate = |bps| in_streams(bps, self.stream());
        let mut rows = vec![
            ["--snoop", "SENDER'S MEAN", "CLIENT OVERHEAD"].map(String::from),
            ["lower bound".into(), rate(bound.bps()), String::new()],
        ];
        for cost in policies {
            let overhead = cost.client_overhead.map(|it| format!("{:.0}%", it * 100.0));
            rows.push([cost.policy.clone(), rate(cost.mean_bps), overhead.unwrap_or_default()]);
        }
        table(rows)
    }

    /// The snoop-ahead policies against demand, as in the paper's figure 5.
    pub(crate) fn chart(&self, wait: Duration) -> LineChart {
        let curve = |snoop: &Snoop| {
            let arrivals = (0..=16).map(|step| 10f64.powf(f64::from(step) / 4.0));
            let point = |n| (n, self.policy_bound(*snoop, Some(n), wait).0 / self.stream());
            (snoop.to_string(), arrivals.map(point).collect())
        };
        LineChart::over_demand(Snoop::of(Scheme::Demand).iter().map(curve).collect())
    }
}
