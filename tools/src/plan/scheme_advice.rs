//! `plan --arrivals`: which scheme suits a demand and a client rate.

use std::sync::Arc;

use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::text::table;
use fuzzycast_common::units::BitRate;
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};

use crate::figures::in_streams;
use crate::plot::LineChart;

/// What one scheme costs at one demand.
#[derive(Debug, serde::Serialize)]
pub(super) struct SchemeCost {
    pub(super) scheme: String,
    mean_bps: f64,
    /// What a viewer of the fastest title must be able to receive.
    client_bps: f64,
    wait_s: f64,
    /// Whether every title can be received within `--client-rate`.
    fits: bool,
    needs_unicast: bool,
}

/// The library's plans under each scheme that can send all of its titles.
pub(super) struct Advisor<'a> {
    options: &'a PlanOptions,
    schemes: Vec<(Scheme, Vec<TitlePlan>)>,
}

impl<'a> Advisor<'a> {
    pub(super) fn new(titles: &[TitlePlan], options: &'a PlanOptions) -> Self {
        let under = |&scheme: &Scheme| {
            let options = PlanOptions { scheme: Some(scheme), snoop: None, ..options.clone() };
            let plan = |title: &TitlePlan| {
                TitlePlan::for_title(Arc::clone(title.timeline()), &options).ok()
            };
            Some((scheme, titles.iter().map(plan).collect::<Option<_>>()?))
        };
        // Plain unicast has a row of its own, so the unicast scheme is a candidate only if it was asked for.
        let is_candidate = |it: &&Scheme| **it != Scheme::Unicast || **it == options.scheme();
        let candidates = Scheme::value_variants().iter().filter(is_candidate);
        Self { options, schemes: candidates.filter_map(under).collect() }
    }

    fn titles(&self) -> &[TitlePlan] {
        &self.schemes[0].1
    }

    pub(super) fn bound(&self, arrivals: f64) -> BitRate {
        self.titles().iter().map(|title| title.bound_for(arrivals, self.options.wait)).sum()
    }

    /// The rate of one unicast stream of every title.
    fn streams(&self) -> BitRate {
        self.titles().iter().map(|title| title.timeline().mean_rate()).sum()
    }

    /// Every scheme's cost, the most suitable first.
    pub(super) fn costs(&self, arrivals: f64) -> Vec<SchemeCost> {
        let cost = |(scheme, titles): &(Scheme, Vec<TitlePlan>)| {
            let fits = |title: &TitlePlan| {
                title.client_rate(arrivals) <= self.options.client_rate(title.timeline())
            };
            let most = |of: &dyn Fn(&TitlePlan) -> f64| titles.iter().map(of).fold(0.0, f64::max);
            SchemeCost {
                scheme: scheme.to_string(),
                mean_bps: expected_rate(titles, arrivals).bps(),
                client_bps: most(&|title| title.client_rate(arrivals).bps()),
                wait_s: most(&|title| title.wait().as_secs_f64()),
                fits: self.options.client_rate.is_none() || titles.iter().all(fits),
                needs_unicast: titles[0].plan_options().needs_leases(),
            }
        };
        let mut costs: Vec<_> = self.schemes.iter().map(cost).collect();
        // A scheme that makes viewers wait longer than was asked is cheap for that very reason.
        let longest_wait_s = self.options.wait.as_secs_f64() + 1.0;
        costs.sort_by_key(|it| (!it.fits, it.wait_s > longest_wait_s, it.mean_bps as u64));
        costs
    }

    pub(super) fn to_table(&self, arrivals: f64, costs: &[SchemeCost]) -> String {
        let rate = |bps| in_streams(bps, self.streams());
        let heading = ["SCHEME", "SENDER'S MEAN", "A VIEWER NEEDS", "WAIT"].map(String::from);
        let mut rows = vec![heading.to_vec()];
        for cost in costs {
            let note = match (cost.fits, cost.needs_unicast) {
                (true, true) => "",
                (true, false) => "works one-way",
                (false, true) => "over --client-rate",
                (false, false) => "over --client-rate; works one-way",
            };
            let client = BitRate::from_bps(cost.client_bps).to_string();
            let wait = format!("{:.0} s", cost.wait_s);
            rows.push(vec![cost.scheme.clone(), rate(cost.mean_bps), client, wait, note.into()]);
        }
        rows.push(vec!["lower bound".into(), rate(self.bound(arrivals).bps())]);
        rows.push(vec!["unicast".into(), rate((self.streams() * arrivals).bps())]);
        let best = &costs[0].scheme;
        format!("{}\nFor {arrivals} viewers a play time, use --scheme {best}.\n", table(rows))
    }

    /// Every scheme beside the bound and unicast, from a tenth of a viewer to ten thousand.
    pub(super) fn chart(&self) -> LineChart {
        let curve = |rate: &dyn Fn(f64) -> BitRate| -> Vec<_> {
            let arrivals = (-4..=16).map(|step| 10f64.powf(f64::from(step) / 4.0));
            arrivals.map(|n| (n, rate(n) / self.streams())).collect()
        };
        let mut curves = Vec::new();
        for (scheme, titles) in &self.schemes {
            curves.push((scheme.to_string(), curve(&|n| expected_rate(titles, n))));
        }
        let points = curves.iter().flat_map(|(_, points)| points);
        let top = points.fold(1.0, |top, (_, streams)| streams.max(top));
        curves.push(("lower bound".into(), curve(&|n| self.bound(n))));
        // Unicast costs a stream for each viewer. Its curve stops at the top of the others.
        let arrivals = (0..=40).map(|step| 0.1 * (top * 10.0).powf(f64::from(step) / 40.0));
        curves.push(("unicast".into(), arrivals.map(|n| (n, n)).collect()));
        LineChart::over_demand(curves)
    }
}

/// The sender's mean rate, when each title has this many arrivals in its play time.
pub(super) fn expected_rate(titles: &[TitlePlan], arrivals: f64) -> BitRate {
    titles.iter().map(|title| title.expected_rate(arrivals)).sum()
}
