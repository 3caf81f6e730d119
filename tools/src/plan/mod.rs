//! `fuzzycast plan`: says what a library would cost.

mod advice;
mod capacity;
mod rehearsal;

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::time::Duration;

use advice::Advisor;
use anyhow::{Context, bail, ensure};
use capacity::Capacity;
use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::{UsageError, print};
use fuzzycast_common::story::Story;
use fuzzycast_common::text::table;
use fuzzycast_common::units::{BitRate, ByteSize, parse_duration};
use fuzzycast_sender::schedule::{Fit, MAX_TITLES, Scan, Search};
use fuzzycast_sender::scheme::{SchemeOptions, TitlePlan};
use rehearsal::{Run, broadcast};
use serde_json::{Value, json};

use crate::branching::Branching;
use crate::meter::in_streams;
use crate::plot::Chart;
use crate::simulate::parse_arrivals;
use crate::source::SourceOptions;

/// Says what a library would cost to broadcast, beside the lower bound
#[derive(Debug, clap::Args)]
pub(crate) struct Plan {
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
    source: SourceOptions,
    #[command(flatten)]
    scheme: SchemeOptions,
    #[command(flatten)]
    search: Search,
}

impl Plan {
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let follows_demand = self.arrivals.is_some() || self.max_rate.is_some();
        let usual = if follows_demand { Scheme::Demand } else { Scheme::Fuzzycast };
        match *self.scheme.scheme.get_or_insert(usual) {
            _ if follows_demand => {}
            // With no limit to the demand, both are the periodic broadcast.
            Scheme::Demand | Scheme::Hybrid => self.scheme.scheme = Some(Scheme::Fuzzycast),
            scheme @ (Scheme::Merge | Scheme::Unicast) => {
                bail!(UsageError(format!(
                    "what {scheme} costs depends on the demand; give --arrivals"
                )))
            }
            Scheme::Fuzzycast | Scheme::Opb => self.scheme.stop_idle = false,
        }
        // With arrivals, the client rate decides which scheme is advised.
        if self.arrivals.is_none() {
            self.scheme.check_client_rate()?;
        }
        let (mut titles, mut names) = (Vec::new(), Vec::new());
        for source in &self.sources {
            let (plans, story) = self.source.plan(source, &self.scheme)?;
            match story {
                Some(_) if self.max_rate.is_some() => {
                    bail!(UsageError(format!(
                        "{source} is a story, which --max-rate does not take"
                    )))
                }
                Some(story) if self.sources.len() == 1 && self.schedule.is_none() => {
                    return self.weigh_policies(&story, &plans);
                }
                Some(story) => names.extend(
                    story.portions().iter().map(|portion| format!("{source}: {}", portion.name)),
                ),
                None => names.push(source.clone()),
            }
            titles.extend(plans);
        }
        ensure!(titles.len() <= MAX_TITLES, "a library has {MAX_TITLES} titles at most");
        self.sources = names;
        match (self.arrivals, self.max_rate) {
            (Some(arrivals), _) => self.advise(&titles, arrivals),
            (_, Some(max_rate)) => {
                let capacity = Capacity::of(&titles, max_rate);
                Ok(print(&if self.json {
                    format!("{:#}\n", json!(capacity))
                } else {
                    capacity.to_table()
                })?)
            }
            (None, None) => self.rehearse(&titles),
        }
    }

    fn weigh_policies(&self, story: &Story, plans: &[TitlePlan]) -> anyhow::Result<()> {
        let branching = Branching {
            story,
            timelines: plans.iter().map(|plan| plan.timeline().clone()).collect(),
        };
        self.plot.as_ref().map_or(Ok(()), |path| branching.chart(self.scheme.wait).save(path))?;
        let (bound, policies) = (
            branching.bound(self.arrivals, self.scheme.wait),
            branching.policies(self.arrivals, &self.scheme),
        );
        let mean =
            policies.iter().find(|it| it.policy == story.snoop().to_string()).map(|it| it.mean_bps);
        let figures = json!({ "bound_bps": bound.bps(), "mean_bps": mean, "stream_bps": branching.stream().bps(), "policies": policies });
        Ok(print(&if self.json {
            format!("{figures:#}\n")
        } else {
            branching.to_table(bound, &policies)
        })?)
    }

    fn advise(&self, titles: &[TitlePlan], arrivals: f64) -> anyhow::Result<()> {
        let advisor = Advisor::new(titles, &self.scheme);
        self.plot.as_ref().map_or(Ok(()), |path| advisor.chart().save(path))?;
        let choices = advisor.choices(arrivals);
        if !self.json {
            return Ok(print(&advisor.to_table(arrivals, &choices))?);
        }
        let figures = json!({
            "bound_bps": advisor.bound(arrivals).bps(),
            "mean_bps": titles.iter().map(|title| title.expected_rate(arrivals).bps()).sum::<f64>(),
            "titles": self.describe(titles),
            "best_scheme": Advisor::best(&choices),
            "schemes": choices,
        });
        Ok(print(&format!("{figures:#}\n"))?)
    }

    fn rehearse(&self, titles: &[TitlePlan]) -> anyhow::Result<()> {
        let longest = titles
            .iter()
            .map(|title| title.timeline().duration().as_duration())
            .max()
            .unwrap_or_default();
        let horizon =
            self.horizon.unwrap_or((self.scheme.wait + longest).max(Duration::from_secs(600)));

        let main = match &self.schedule {
            Some(path) => File::create(path)
                .and_then(|file| {
                    broadcast(titles, self.search, horizon, Some(&mut BufWriter::new(file)))
                })
                .with_context(|| format!("cannot write {}", path.display()))?,
            None => broadcast(titles, self.search, horizon, None)?,
        };
        let mut others = Vec::new();
        if self.compare {
            let first_fits =
                Scan::value_variants().iter().map(|scan| Search { scan: *scan, fit: Fit::First });
            for search in first_fits.chain([Search { scan: Scan::Spiral, fit: Fit::Best }]) {
                others.push(broadcast(titles, search, horizon, None)?);
            }
        }

        let bound = titles.iter().map(TitlePlan::bound).sum();
        if let Some(path) = &self.plot {
            let booked =
                others.iter().map(|run| (format!("{}, as booked", run.search), &run.booked));
            Chart::of_rates(booked.chain([("as sent".into(), &main.meter)]), bound).save(path)?;
        }
        Ok(print(&match self.json {
            true => format!("{:#}\n", self.to_json(titles, bound, &main, &others)),
            false => self.to_table(titles, bound, &main, &others),
        })?)
    }

    fn describe(&self, titles: &[TitlePlan]) -> Vec<Value> {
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
                "concurrency": title.pickup().concurrency,
                "channel_bps": title.channel_rate().map(BitRate::bps),
                "layer_ends_s": layers.iter().map(|layer| layer.end.as_secs_f64()).collect::<Vec<_>>(),
            })
        };
        self.sources.iter().zip(titles).map(title).collect()
    }

    fn to_json(&self, titles: &[TitlePlan], bound: BitRate, main: &Run, others: &[Run]) -> Value {
        let other = |run: &Run| json!({ "search": run.search.to_string(), "mean_bps": run.mean.bps(), "peak_bps": run.meter.peak().bps(), "booked_peak_bps": run.booked.peak().bps() });
        json!({
            "bound_bps": bound.bps(),
            "mean_bps": main.mean.bps(),
            "peak_bps": main.meter.peak().bps(),
            "wire_bps": main.meter.on_wire(main.mean).bps(),
            "late_frames": main.late_frames,
            "titles": self.describe(titles),
            "searches": others.iter().map(other).collect::<Vec<_>>(),
        })
    }

    fn to_table(&self, titles: &[TitlePlan], bound: BitRate, main: &Run, others: &[Run]) -> String {
        let title = |(name, title): (&String, &TitlePlan)| {
            let timeline = title.timeline();
            let ends: Vec<_> =
                title.layers().as_slice().iter().map(|layer| layer.end.to_string()).collect();
            [
                name.clone(),
                timeline.duration().to_string(),
                ByteSize(timeline.layout().size()).to_string(),
                in_streams(title.bound().bps(), timeline.mean_rate()),
                match title.channel_rate().zip(title.pickup().concurrency) {
                    Some((rate, ears)) => format!(
                        "{} channels of {rate}, {ears} at once, after a wait of {:.1} s",
                        ends.len(),
                        title.wait().as_secs_f64()
                    ),
                    None => ends.join(" "),
                },
            ]
        };
        let heading = ["TITLE", "LENGTH", "SIZE", "BOUND", "LAYERS END AT"].map(String::from);
        let beside = |rate: BitRate| format!("{rate} ({:.3} of the bound)", rate / bound);
        let mut parts = vec![
            table([heading].into_iter().chain(self.sources.iter().zip(titles).map(title))),
            table([
                ["lower bound".into(), bound.to_string()],
                ["mean".into(), beside(main.mean)],
                ["busiest second".into(), beside(main.meter.peak())],
                ["mean with headers".into(), beside(main.meter.on_wire(main.mean))],
            ]),
        ];
        if !others.is_empty() {
            let row = |run: &Run| {
                [
                    run.search.to_string(),
                    beside(run.mean),
                    beside(run.booked.peak()),
                    beside(run.meter.peak()),
                ]
            };
            let heading =
                ["SEARCH", "MEAN", "BUSIEST SECOND AS BOOKED", "AS PACED"].map(String::from);
            parts.push(table([heading].into_iter().chain(others.iter().map(row))));
        }
        parts.join("\n")
    }
}
