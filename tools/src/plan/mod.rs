//! `fuzzycast plan`: says what a library would cost.

mod capacity;
mod dry_run;
mod scheme_advice;

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use capacity::Capacity;
use clap::ValueEnum;
use dry_run::DryRun;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::UsageError;
use fuzzycast_common::story::Story;
use fuzzycast_common::text::table;
use fuzzycast_common::units::{BitRate, ByteSize, parse_duration};
use fuzzycast_sender::schedule::{Fit, MAX_TITLES, Scan, Search};
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};
use scheme_advice::{Advisor, expected_rate};
use serde_json::{Value, json};

use crate::figures::{in_streams, print_figures};
use crate::input::InputOptions;
use crate::plot::LineChart;
use crate::simulate::parse_arrivals;
use crate::story_cost::StoryCost;

/// Says what a library would cost to broadcast, beside the lower bound
#[derive(Debug, clap::Args)]
pub(crate) struct PlanArgs {
    /// A media file, a story, trace:FILE, a constant-rate title such as 2h@4M, or tree:3:2h@4M
    #[arg(value_name = "SOURCE", required = true, num_args = 1..=MAX_TITLES)]
    sources: Vec<String>,
    /// Weigh every scheme for this many viewers in each play time of each title
    #[arg(long, value_name = "N", value_parser = parse_arrivals, conflicts_with_all = ["schedule", "compare", "horizon"])]
    arrivals: Option<f64>,
    /// Say how many viewers of these titles a sender with this cap holds
    #[arg(long, value_name = "RATE", conflicts_with_all = ["arrivals", "schedule", "compare", "horizon", "plot"])]
    max_rate: Option<BitRate>,
    /// How long to run the schedule [default: the longest wait and title, or ten minutes]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    horizon: Option<Duration>,
    /// Write every transmission here, as CSV
    #[arg(long, value_name = "FILE")]
    schedule: Option<PathBuf>,
    /// Also try every --scan and --fit
    #[arg(long)]
    compare: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the rate over time, or with --arrivals every scheme against demand
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    scheme: PlanOptions,
    #[command(flatten)]
    search: Search,
}

impl PlanArgs {
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let follows_demand = self.arrivals.is_some() || self.max_rate.is_some();
        let usual = if follows_demand { Scheme::Demand } else { Scheme::Fuzzycast };
        let scheme = *self.scheme.scheme.get_or_insert(usual);
        if !follows_demand {
            match scheme {
                // With no limit to the demand, both are the periodic broadcast.
                Scheme::Demand | Scheme::Hybrid => self.scheme.scheme = Some(Scheme::Fuzzycast),
                _ => self.scheme.stop_idle = false,
            }
            let why = format!("what {scheme} costs depends on the demand; give --arrivals");
            ensure!(!self.scheme.needs_leases(), UsageError(why));
        }
        // With arrivals, the client rate decides which scheme is advised, so any scheme may be given with it.
        if self.arrivals.is_none() {
            self.scheme.check_client_rate()?;
        }
        let (mut titles, mut names) = (Vec::new(), Vec::new());
        for source in &self.sources {
            let (plans, story) = self.input.plan(source, &self.scheme)?;
            match story {
                Some(_) if self.max_rate.is_some() => {
                    let why = format!("{source} is a story, which --max-rate does not take");
                    bail!(UsageError(why))
                }
                Some(story) if self.sources.len() == 1 && self.schedule.is_none() => {
                    return self.compare_policies(&story, &plans);
                }
                Some(story) => names.extend(
                    story.portions().iter().map(|portion| format!("{source}: {}", portion.name)),
                ),
                None => names.push(source.clone()),
            }
            titles.extend(plans);
        }
        ensure!(titles.len() <= MAX_TITLES, "a library has {MAX_TITLES} titles at most");
        // From here on, `sources` has one name for each of `titles`.
        self.sources = names;
        match (self.arrivals, self.max_rate) {
            (Some(arrivals), _) => self.compare_schemes(&titles, arrivals),
            (_, Some(max_rate)) => {
                let capacity = Capacity::of(&titles, max_rate);
                print_figures(self.json, &json!(capacity), capacity.to_table())
            }
            (None, None) => self.run_scheduler(&titles),
        }
    }

    /// Prints what one story costs under each `--snoop` policy.
    fn compare_policies(&self, story: &Story, portions: &[TitlePlan]) -> anyhow::Result<()> {
        let cost = StoryCost::new(story, portions);
        if let Some(path) = &self.plot {
            cost.chart(self.scheme.wait).save(path)?;
        }
        let bound = cost.bound(self.arrivals, self.scheme.wait);
        let policies = cost.policies(self.arrivals, &self.scheme);
        let chosen = policies.iter().find(|it| it.policy == story.snoop().to_string());
        let figures = json!({
            "bound_bps": bound.bps(),
            "mean_bps": chosen.map(|it| it.mean_bps),
            "stream_bps": cost.stream().bps(),
            "policies": policies,
        });
        print_figures(self.json, &figures, cost.to_table(bound, &policies))
    }

    /// Prints what the library costs under each scheme, by formula.
    fn compare_schemes(&self, titles: &[TitlePlan], arrivals: f64) -> anyhow::Result<()> {
        let advisor = Advisor::new(titles, &self.scheme);
        if let Some(path) = &self.plot {
            advisor.chart().save(path)?;
        }
        let costs = advisor.costs(arrivals);
        let figures = json!({
            "bound_bps": advisor.bound(arrivals).bps(),
            "mean_bps": expected_rate(titles, arrivals).bps(),
            "titles": self.titles_json(titles),
            "best_scheme": costs[0].scheme,
            "schemes": costs,
        });
        print_figures(self.json, &figures, advisor.to_table(arrivals, &costs))
    }

    /// Prints what the library's periodic broadcast costs in a dry run. `--compare` adds a run for each slot search.
    fn run_scheduler(&self, titles: &[TitlePlan]) -> anyhow::Result<()> {
        let durations = titles.iter().map(|title| title.timeline().duration().as_duration());
        let longest_period = self.scheme.wait + durations.max().unwrap_or_default();
        let horizon = self.horizon.unwrap_or(longest_period.max(Duration::from_secs(600)));

        let main = match &self.schedule {
            Some(path) => File::create(path)
                .map(BufWriter::new)
                .and_then(|mut csv| dry_run::run(titles, self.search, horizon, Some(&mut csv)))
                .with_context(|| format!("cannot write {}", path.display()))?,
            None => dry_run::run(titles, self.search, horizon, None)?,
        };
        let mut others = Vec::new();
        if self.compare {
            let first_fits =
                Scan::value_variants().iter().map(|scan| Search { scan: *scan, fit: Fit::First });
            for search in first_fits.chain([Search { scan: Scan::Spiral, fit: Fit::Best }]) {
                others.push(dry_run::run(titles, search, horizon, None)?);
            }
        }

        let bound = titles.iter().map(TitlePlan::bound).sum();
        if let Some(path) = &self.plot {
            let booked =
                others.iter().map(|run| (format!("{}, as booked", run.search), &run.booked));
            LineChart::of_rates(booked.chain([("as sent".into(), &main.sent)]), bound)
                .save(path)?;
        }
        let figures = json!({
            "bound_bps": bound.bps(),
            "mean_bps": main.mean.bps(),
            "peak_bps": main.sent.peak().bps(),
            "wire_bps": main.sent.on_wire(main.mean).bps(),
            "late_frames": main.late_frames,
            "titles": self.titles_json(titles),
            "searches": others.iter().map(DryRun::to_json).collect::<Vec<_>>(),
        });
        let tables = format!("{}\n{}", self.titles_table(titles), main.to_table(bound, &others));
        print_figures(self.json, &figures, tables)
    }

    fn titles_json(&self, titles: &[TitlePlan]) -> Vec<Value> {
        let title = |(name, title): (&String, &TitlePlan)| {
            let (timeline, layers) = (title.timeline(), title.layers().as_slice());
            json!({
                "name": name,
                "size_bytes": timeline.layout().size(),
                "duration_s": timeline.duration().as_secs_f64(),
                "frames": timeline.layout().frame_count(),
                "frame_bytes": timeline.layout().frame_bytes(),
                "bound_bps": title.bound().bps(),
                "wait_s": title.wait().as_secs_f64(),
                "buffer_bytes": title.buffer_bytes(),
                "concurrency": title.scheme_info().concurrency,
                "channel_bps": title.channel_rate().map(BitRate::bps),
                "layer_ends_s": layers.iter().map(|layer| layer.end.as_secs_f64()).collect::<Vec<_>>(),
            })
        };
        self.sources.iter().zip(titles).map(title).collect()
    }

    fn titles_table(&self, titles: &[TitlePlan]) -> String {
        let title = |(name, title): (&String, &TitlePlan)| {
            let timeline = title.timeline();
            let ends: Vec<_> =
                title.layers().as_slice().iter().map(|layer| layer.end.to_string()).collect();
            let layers = match title.channel_rate().zip(title.scheme_info().concurrency) {
                Some((rate, limit)) => {
                    let wait = format!("after a wait of {:.1} s", title.wait().as_secs_f64());
                    format!("{} channels of {rate}, {limit} at once, {wait}", ends.len())
                }
                None => ends.join(" "),
            };
            let size = ByteSize(timeline.layout().size());
            let bound = in_streams(title.bound().bps(), timeline.mean_rate());
            [name.clone(), timeline.duration().to_string(), size.to_string(), bound, layers]
        };
        let heading = ["TITLE", "LENGTH", "SIZE", "BOUND", "LAYERS END AT"].map(String::from);
        table([heading].into_iter().chain(self.sources.iter().zip(titles).map(title)))
    }
}
