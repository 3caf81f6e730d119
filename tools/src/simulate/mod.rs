//! `fuzzycast simulate`: viewers come and go, and the real cores serve them in virtual time.

mod baseline;
mod crowd;
mod guest;
mod least;
mod link;
mod party;
mod player;
mod port;
mod scenario;
mod script;
mod stage;
mod summary;
#[cfg(test)]
mod tests;
mod unicast;
mod world;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use crowd::Crowd;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::{UsageError, print};
use fuzzycast_common::units::{BitRate, Share, parse_duration};
use fuzzycast_receiver::StoreOptions;
use fuzzycast_sender::flow::{FlowOptions, Reserve};
use fuzzycast_sender::scheme::SchemeOptions;
use link::Loss;
use scenario::Scenario;
use script::Habits;
use summary::Summary;

use crate::plot::Chart;
use crate::source::SourceOptions;

/// Runs the real sender and receivers against many viewers, in virtual time
#[derive(Debug, clap::Args)]
pub(crate) struct Simulate {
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
    habits: Habits,
    #[command(flatten)]
    cut: SourceOptions,
    #[command(flatten)]
    scheme: SchemeOptions,
    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    flow: FlowOptions,
}

pub(crate) fn parse_arrivals(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|n| (0.01..=100_000.0).contains(n))
        .ok_or("give a number from 0.01 to 100000")
}

impl Simulate {
    fn scenario(&mut self) -> anyhow::Result<Scenario> {
        let scheme = *self.scheme.scheme.get_or_insert(if self.no_unicast {
            Scheme::Fuzzycast
        } else {
            Scheme::Demand
        });
        let one_way =
            format!("viewers need unicast under --scheme {scheme}; use --scheme fuzzycast");
        ensure!(!(self.no_unicast && self.scheme.needs_leases()), UsageError(one_way));
        self.scheme.check_client_rate()?;
        let (titles, story) = self.cut.plan(&self.source, &self.scheme)?;
        ensure!(
            self.habits.is_plain() || (story.is_none() && scheme != Scheme::Unicast),
            UsageError(
                "--speed, --seeks and --leave are not simulated for stories, or under --scheme unicast".into()
            )
        );
        let viewers = self.viewers.unwrap_or((self.arrivals * 3.0).max(100.0) as u32);
        let mut scenario = Scenario::new(titles, story, self.arrivals, viewers, self.seed);
        let years = scenario.longest().as_secs_f64() * f64::from(viewers) / self.arrivals / 31.5e6;
        ensure!(
            years < 100.0,
            UsageError("that is over a century of arrivals; give fewer --viewers".into())
        );
        scenario.known_paths = self.known_paths;
        scenario.max_rate = self.max_rate.unwrap_or(BitRate::UNLIMITED);
        scenario.link_rate = self.link_rate;
        scenario.habits = self.habits.clone();
        (scenario.unicast, scenario.link_loss, scenario.store) = (
            !self.no_unicast,
            Loss { share: self.link_loss.fraction(), burst: self.loss_burst.into() },
            self.store.clone(),
        );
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

    fn run_crowd(&self, scenario: &Scenario) -> anyhow::Result<()> {
        ensure!(
            scenario.story.is_none(),
            UsageError("stories are not simulated under --scheme unicast".into())
        );
        let title = &scenario.titles[0];
        let crowd = Crowd {
            timeline: title.timeline(),
            arrivals: &scenario.arrivals,
            options: &self.flow,
            max_rate: self.max_rate.unwrap_or(BitRate::from_bps(800e6)),
            link_rate: self.link_rate,
            buffer: self.scheme.client_buffer.map_or(Reserve::USUAL_ROOM, |size| size.0),
        };
        let bound = title.bound_for(scenario.per_play_time, title.wait());
        let (service, meter) = crowd.run(bound, &least::least(scenario, |_| true));
        if let Some(path) = &self.plot {
            Chart::of_rates([("unicast".into(), &meter)], bound).save(path)?;
        }
        Ok(print(&if self.json {
            serde_json::to_string_pretty(&service)? + "\n"
        } else {
            service.to_table()
        })?)
    }

    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let scenario = self.scenario()?;
        if self.scheme.scheme() == Scheme::Unicast {
            return self.run_crowd(&scenario);
        }
        let outcome = world::run(&scenario);
        let summary = Summary::new(&scenario, &outcome);
        if let Some(path) = &self.plot {
            let curves = [(self.scheme.scheme().to_string(), &outcome.meter)];
            Chart::of_rates(curves, BitRate::from_bps(summary.bound_bps)).save(path)?;
        }
        Ok(print(&if self.json {
            serde_json::to_string_pretty(&summary)? + "\n"
        } else {
            summary.to_table()
        })?)
    }
}
