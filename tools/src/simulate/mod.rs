//! `fuzzycast simulate`: viewers come and go, and the real cores serve them in virtual time.

mod baseline;
mod guest;
mod link;
mod summary;
#[cfg(test)]
mod tests;
mod world;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::{UsageError, print};
use fuzzycast_common::units::{BitRate, Moment, Share};
use fuzzycast_receiver::StoreOptions;
use fuzzycast_sender::scheme::{SchemeOptions, TitlePlan};
use link::Loss;
use summary::Summary;

use crate::plot::Chart;
use crate::source::SourceOptions;

/// Runs the real sender and receivers against many viewers, in virtual time
#[derive(Debug, clap::Args)]
pub(crate) struct Simulate {
    /// A media file, trace:FILE, or a constant-rate title such as 2h@4M
    source: String,
    /// Poisson arrivals in each play time of the title
    #[arg(long, value_name = "N", default_value_t = 100.0, value_parser = parse_arrivals)]
    arrivals: f64,
    /// Viewers in all [default: three play times' worth, and at least 100]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    viewers: Option<u32>,
    /// The middle half of the viewers arrive this many times as fast
    #[arg(long, value_name = "FACTOR", value_parser = parse_arrivals)]
    surge: Option<f64>,
    /// Picks the arrival times and the losses
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Multicast packets that each viewer's link loses
    #[arg(long, value_name = "SHARE", default_value = "0%")]
    link_loss: Share,
    /// How many packets in a row a link loses, on average
    #[arg(long, value_name = "PACKETS", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    loss_burst: u32,
    /// Viewers only listen
    #[arg(long)]
    no_unicast: bool,
    /// Viewers start at once, by unicast, instead of waiting
    #[arg(long, conflicts_with = "no_unicast")]
    instant: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the sender's rate over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    cut: SourceOptions,
    #[command(flatten)]
    scheme: SchemeOptions,
    #[command(flatten)]
    store: StoreOptions,
}

pub(crate) fn parse_arrivals(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|n| (0.01..=100_000.0).contains(n))
        .ok_or("give a number from 0.01 to 100000")
}

/// All that decides a simulation.
struct Scenario {
    title: TitlePlan,
    /// When each viewer comes, in order.
    arrivals: Vec<Moment>,
    /// How many that is in each play time, on average.
    per_play_time: f64,
    /// How long each waits before it plays.
    wait: Duration,
    unicast: bool,
    link_loss: Loss,
    store: StoreOptions,
    seed: u64,
}

impl Scenario {
    /// Viewers who wait as long as the sender says, on links that lose nothing.
    ///
    /// Given their number, Poisson arrivals are spread uniformly. Drawing them so fixes the mean
    /// rate exactly, which takes the largest term out of the noise.
    fn new(title: TitlePlan, per_play_time: f64, viewers: u32, seed: u64) -> Self {
        let span = title.timeline().duration().as_secs_f64() * f64::from(viewers) / per_play_time;
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut arrivals: Vec<_> =
            (0..viewers).map(|_| Moment::from_nanos((span * rng.f64() * 1e9) as u64)).collect();
        arrivals.sort();
        let wait = title.wait();
        Self {
            title,
            arrivals,
            per_play_time,
            wait,
            unicast: true,
            link_loss: Loss::default(),
            store: StoreOptions::default(),
            seed,
        }
    }

    /// Has the middle half of the viewers come `factor` times as fast.
    fn surge(&mut self, factor: f64) {
        let (from, to) =
            (self.arrivals[self.arrivals.len() / 4], self.arrivals[self.arrivals.len() * 3 / 4]);
        let squeeze = |at: Moment| at.min(from) + (at.min(to) - from).div_f64(factor) + (at - to);
        self.arrivals.iter_mut().for_each(|at| *at = squeeze(*at));
        self.per_play_time /= 0.5 + 0.5 / factor;
    }
}

impl Simulate {
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let scheme = *self.scheme.scheme.get_or_insert(if self.no_unicast {
            Scheme::Fuzzycast
        } else {
            Scheme::Demand
        });
        let one_way =
            format!("viewers need unicast under --scheme {scheme}; use --scheme fuzzycast");
        ensure!(!(self.no_unicast && scheme.needs_leases()), UsageError(one_way));
        let title = TitlePlan::new(self.cut.load(&self.source)?, &self.scheme)
            .with_context(|| format!("cannot send {}", self.source))?;
        let viewers = self.viewers.unwrap_or((self.arrivals * 3.0).max(100.0) as u32);
        let years =
            title.timeline().duration().as_secs_f64() * f64::from(viewers) / self.arrivals / 31.5e6;
        ensure!(
            years < 100.0,
            UsageError("that is over a century of arrivals; give fewer --viewers".into())
        );
        let mut scenario = Scenario::new(title, self.arrivals, viewers, self.seed);
        (scenario.unicast, scenario.link_loss, scenario.store) = (
            !self.no_unicast,
            Loss { share: self.link_loss.fraction(), burst: self.loss_burst.into() },
            self.store,
        );
        if let Some(factor) = self.surge {
            scenario.surge(factor);
        }
        if self.instant {
            scenario.wait = Duration::ZERO;
        }

        let outcome = world::run(&scenario);
        let summary = Summary::new(&scenario, &outcome);
        if let Some(path) = &self.plot {
            let curves = [(scheme.to_string(), &outcome.meter)];
            Chart::of_rates(curves, BitRate::from_bps(summary.bound_bps)).save(path)?;
        }
        Ok(print(&if self.json {
            serde_json::to_string_pretty(&summary)? + "\n"
        } else {
            summary.to_table()
        })?)
    }
}
