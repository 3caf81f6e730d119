//! `plan --arrivals`: which scheme suits a demand and a client rate.

use std::sync::Arc;

use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::text::table;
use fuzzycast_common::units::BitRate;
use fuzzycast_sender::scheme::{SchemeOptions, TitlePlan};

use crate::meter::in_streams;
use crate::plot::Chart;

/// One scheme at one demand.
#[derive(Debug, serde::Serialize)]
pub(super) struct Choice {
    scheme: String,
    mean_bps: f64,
    /// What a viewer of the fastest title must be able to receive.
    client_bps: f64,
    wait_s: f64,
    /// Whether that is within `--client-rate`.
    fits: bool,
    needs_unicast: bool,
}

/// The library under each scheme that can carry it.
pub(super) struct Advisor<'a> {
    options: &'a SchemeOptions,
    schemes: Vec<(Scheme, Vec<TitlePlan>)>,
}

impl<'a> Advisor<'a> {
    pub(super) fn new(titles: &[TitlePlan], options: &'a SchemeOptions) -> Self {
        let under = |&scheme: &Scheme| {
            let options = SchemeOptions { scheme: Some(scheme), snoop: None, ..options.clone() };
            let plans = titles
                .iter()
                .map(|title| TitlePlan::new(Arc::clone(title.timeline()), &options).ok());
            Some((scheme, plans.collect::<Option<_>>()?))
        };
        // Unicast is shown apart, as what the others save on.
        let multicast = Scheme::value_variants()
            .iter()
            .filter(|it| **it != Scheme::Unicast || options.scheme() == Scheme::Unicast);
        Self { options, schemes: multicast.filter_map(under).collect() }
    }

    fn titles(&self) -> &[TitlePlan] {
        &self.schemes[0].1
    }

    pub(super) fn bound(&self, arrivals: f64) -> BitRate {
        self.titles().iter().map(|title| title.bound_for(arrivals, self.options.wait)).sum()
    }

    fn streams(&self) -> BitRate {
        self.titles().iter().map(|title| title.timeline().mean_rate()).sum()
    }

    /// Every scheme, the most suitable first.
    pub(super) fn choices(&self, arrivals: f64) -> Vec<Choice> {
        let choice = |(scheme, titles): &(Scheme, Vec<TitlePlan>)| {
            let fits = |title: &TitlePlan| {
                title.client_rate(arrivals) <= self.options.client_rate(title.timeline())
            };
            Choice {
                scheme: scheme.to_string(),
                mean_bps: titles.iter().map(|title| title.expected_rate(arrivals).bps()).sum(),
                client_bps: titles
                    .iter()
                    .map(|title| title.client_rate(arrivals).bps())
                    .fold(0.0, f64::max),
                wait_s: titles.iter().map(|title| title.wait().as_secs_f64()).fold(0.0, f64::max),
                fits: self.options.client_rate.is_none() || titles.iter().all(fits),
                needs_unicast: titles[0].options().needs_leases(),
            }
        };
        let mut choices: Vec<_> = self.schemes.iter().map(choice).collect();
        // A scheme that makes viewers wait longer than was asked is cheap for that very reason.
        let rank = |it: &Choice| {
            (!it.fits, it.wait_s > self.options.wait.as_secs_f64() + 1.0, it.mean_bps as u64)
        };
        choices.sort_by_key(rank);
        choices
    }

    pub(super) fn best(choices: &[Choice]) -> &str {
        &choices[0].scheme
    }

    pub(super) fn to_table(&self, arrivals: f64, choices: &[Choice]) -> String {
        let rate = |bps| in_streams(bps, self.streams());
        let row = |it: &Choice| {
            let note = [
                (!it.fits).then_some("over --client-rate"),
                (!it.needs_unicast).then_some("works one-way"),
            ];
            let note: Vec<_> = note.into_iter().flatten().collect();
            vec![
                it.scheme.clone(),
                rate(it.mean_bps),
                BitRate::from_bps(it.client_bps).to_string(),
                format!("{:.0} s", it.wait_s),
                note.join("; "),
            ]
        };
        let heading =
            ["SCHEME", "SENDER'S MEAN", "A VIEWER NEEDS", "WAIT"].map(String::from).to_vec();
        let limits =
            [("lower bound", self.bound(arrivals)), ("unicast", self.streams() * arrivals)];
        let limits = limits.map(|(name, limit)| vec![name.into(), rate(limit.bps())]);
        let rows = table([heading].into_iter().chain(choices.iter().map(row)).chain(limits));
        format!(
            "{rows}\nFor {arrivals} viewers a play time, use --scheme {}.\n",
            Self::best(choices)
        )
    }

    /// Every scheme beside the bound and unicast, from a tenth of a viewer to ten thousand.
    pub(super) fn chart(&self) -> Chart {
        let curve = |rate: &dyn Fn(f64) -> BitRate| -> Vec<_> {
            (-4..=16)
                .map(|step| 10f64.powf(f64::from(step) / 4.0))
                .map(|n| (n, rate(n) / self.streams()))
                .collect()
        };
        let scheme = |(scheme, titles): &(Scheme, Vec<TitlePlan>)| {
            (
                scheme.to_string(),
                curve(&|n| titles.iter().map(|title| title.expected_rate(n)).sum()),
            )
        };
        let mut curves: Vec<_> = self.schemes.iter().map(scheme).collect();
        let top = curves
            .iter()
            .flat_map(|(_, points)| points)
            .fold(1.0, |top, (_, streams)| streams.max(top));
        curves.push(("lower bound".into(), curve(&|n| self.bound(n))));
        curves.push((
            "unicast".into(),
            (0..=40)
                .map(|step| 0.1 * (top * 10.0).powf(f64::from(step) / 40.0))
                .map(|n| (n, n))
                .collect(),
        ));
        Chart { x_label: "viewers a play time", y_label: "streams", logarithmic: true, curves }
    }
}
