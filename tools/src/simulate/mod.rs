//! `fuzzycast simulate`: a discrete-event simulation around the sender's and the receiver's real cores.
//!
//! A [`Scenario`] says when each `client` arrives. A client has a `viewer` for each title or portion that it receives,
//! and the `event_loop` carries bursts and requests between those and the `sender`.

mod baseline;
mod behaviour;
mod client;
mod event_loop;
mod fetch_queue;
mod optimum;
mod packet_loss;
mod player;
mod scenario;
mod sender;
mod summary;
mod switch_port;
#[cfg(test)]
mod tests;
mod unicast_scheme;
mod viewer;
mod viewer_table;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use behaviour::BehaviourOptions;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::UsageError;
use fuzzycast_common::units::{BitRate, Share, parse_duration};
use fuzzycast_receiver::StoreOptions;
use fuzzycast_sender::flow::{FlowOptions, Reserve};
use fuzzycast_sender::scheme::PlanOptions;
use packet_loss::LossModel;
use scenario::Scenario;
use summary::RunSummary;

use crate::figures::{TrafficMeter, print_figures};
use crate::input::InputOptions;
use crate::plot::LineChart;

const SECONDS_A_YEAR: f64 = 31.5e6;

/// Runs the real sender and receivers against many viewers, in virtual time
#[derive(Debug, clap::Args)]
pub(crate) struct SimulateArgs {
    /// A media file, a story, trace:FILE, a constant-rate title such as 2h@4M, or tree:3:2h@4M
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
    /// Arrivals swing between none and twice their mean, once in this time
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    swing: Option<Duration>,
    /// The sender's cap [default: none, or 800M under --scheme unicast]
    #[arg(long, value_name = "RATE")]
    max_rate: Option<BitRate>,
    /// The speed of each viewer's port, which has a queue of 64 kB [default: no limit]
    #[arg(long, value_name = "RATE")]
    link_rate: Option<BitRate>,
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
    /// Viewers of a story know their paths from the start
    #[arg(long)]
    known_paths: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the sender's rate over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    behaviour: BehaviourOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    scheme: PlanOptions,
    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    flow: FlowOptions,
}

pub(crate) fn parse_arrivals(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|n| (0.01..=100_000.0).contains(n));
    number.ok_or("give a number from 0.01 to 100000")
}

impl SimulateArgs {
    fn scenario(&mut self) -> anyhow::Result<Scenario> {
        let default = if self.no_unicast { Scheme::Fuzzycast } else { Scheme::Demand };
        let scheme = *self.scheme.scheme.get_or_insert(default);
        let one_way =
            format!("viewers need unicast under --scheme {scheme}; use --scheme fuzzycast");
        ensure!(!(self.no_unicast && self.scheme.needs_leases()), UsageError(one_way));
        self.scheme.check_client_rate()?;
        let (titles, story) = self.input.plan(&self.source, &self.scheme)?;
        if !self.behaviour.is_linear() && (story.is_some() || scheme == Scheme::Unicast) {
            let why = "--speed, --seeks and --leave are not simulated for stories, or under --scheme unicast";
            bail!(UsageError(why.into()));
        }
        let viewers = self.viewers.unwrap_or((self.arrivals * 3.0).max(100.0) as u32);
        let mut scenario = Scenario::new(titles, story, self.arrivals, viewers, self.seed);
        let span_s = scenario.longest_viewing().as_secs_f64() * f64::from(viewers) / self.arrivals;
        let too_long = "that is over a century of arrivals; give fewer --viewers";
        ensure!(span_s / SECONDS_A_YEAR < 100.0, UsageError(too_long.into()));
        scenario.known_paths = self.known_paths;
        scenario.max_rate = self.max_rate.unwrap_or(BitRate::UNLIMITED);
        scenario.link_rate = self.link_rate;
        scenario.behaviour = self.behaviour.clone();
        scenario.unicast = !self.no_unicast;
        scenario.link_loss =
            LossModel { share: self.link_loss.fraction(), mean_run: self.loss_burst.into() };
        scenario.store = self.store.clone();
        if let Some(factor) = self.surge {
            scenario.surge(factor);
        }
        if let Some(period) = self.swing.filter(|period| !period.is_zero()) {
            scenario.swing(period);
        }
        if self.instant {
            scenario.wait = Duration::ZERO;
        }
        Ok(scenario)
    }

    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let scenario = self.scenario()?;
        if self.scheme.scheme() == Scheme::Unicast {
            return self.run_unicast(&scenario);
        }
        let result = event_loop::run(&scenario);
        let summary = RunSummary::new(&scenario, &result);
        self.save_plot(&result.meter, summary.bound_bps)?;
        print_figures(self.json, &summary, summary.to_table())
    }

    fn run_unicast(&self, scenario: &Scenario) -> anyhow::Result<()> {
        let no_stories = "stories are not simulated under --scheme unicast";
        ensure!(scenario.story.is_none(), UsageError(no_stories.into()));
        let max_rate = self.max_rate.unwrap_or(BitRate::from_bps(800e6));
        let buffer_bytes = self.scheme.client_buffer.map_or(Reserve::USUAL_ROOM, |size| size.0);
        let (summary, meter) = unicast_scheme::run(scenario, &self.flow, max_rate, buffer_bytes);
        self.save_plot(&meter, summary.bound_bps)?;
        print_figures(self.json, &summary, summary.to_table())
    }

    fn save_plot(&self, meter: &TrafficMeter, bound_bps: f64) -> anyhow::Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        let curve = (self.scheme.scheme().to_string(), meter);
        LineChart::of_rates([curve], BitRate::from_bps(bound_bps)).save(path)
    }
}
