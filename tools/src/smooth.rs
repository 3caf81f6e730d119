//! `fuzzycast smooth`: a work-ahead plan for sending one title to one viewer.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::program::UsageError;
use fuzzycast_common::text::table;
use fuzzycast_common::units::{ByteSize, parse_duration};
use fuzzycast_sender::smoothing::{Algorithm, Constraints, Plan};
use serde_json::json;

use crate::figures::print_figures;
use crate::input::InputOptions;
use crate::plot::LineChart;

/// Plans how to send a variable-rate title to one viewer, as evenly as its buffer allows
#[derive(Debug, clap::Args)]
pub(crate) struct SmoothArgs {
    /// A media file, trace:FILE, or a constant-rate title such as 2h@4M
    source: String,
    /// What the plan keeps lowest
    #[arg(long, value_enum, default_value_t)]
    algorithm: Algorithm,
    /// The most that the viewer holds
    #[arg(long, value_name = "SIZE")]
    buffer: ByteSize,
    /// From the first byte sent until play begins
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parse_duration)]
    wait: Duration,
    /// Under tcba and rtcba, the longest that a byte waits in the buffer
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    residency: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the plan's rate over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    input: InputOptions,
}

impl SmoothArgs {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let Self { wait, residency, .. } = self;
        let is_sane = |time: Duration| (1..=172_800_000).contains(&time.as_millis());
        let out_of_range = "give a --wait and a --residency from 1ms to 48h";
        ensure!(is_sane(wait) && is_sane(residency), UsageError(out_of_range.into()));
        let playout = self.input.playout(&self.source)?;
        let constraints = Constraints { buffer: self.buffer.0, wait, residency };
        let plan = Plan::new(&playout, self.algorithm, constraints);
        if let Some(path) = &self.plot {
            // With no buffer, the plan is the title's own rate.
            let own =
                Plan::new(&playout, Algorithm::Rcbs, Constraints { buffer: 0, ..constraints });
            let title = ("the title".into(), rate_curve(&own, 300));
            LineChart::over_time(vec![title, ("the plan".into(), rate_curve(&plan, 2000))])
                .save(path)?;
        }
        let unsmoothed = playout.unsmoothed_peak();
        let residency = plan.residency(&playout).as_secs_f64();
        let figures = json!({
            "peak_bps": plan.peak().bps(),
            "unsmoothed_peak_bps": unsmoothed.bps(),
            "rate_changes": plan.changes(),
            "rate_increases": plan.increases(),
            "rate_stddev_bps": plan.deviation().bps(),
            "max_residency_s": residency,
        });
        let changes = format!("{}, of which {} are increases", plan.changes(), plan.increases());
        let rows = [
            ["peak".into(), format!("{} (unsmoothed, {unsmoothed})", plan.peak())],
            ["changes of rate".into(), changes],
            ["standard deviation".into(), plan.deviation().to_string()],
            ["longest in the buffer".into(), format!("{residency:.1} s")],
        ];
        print_figures(self.json, &figures, table(rows))
    }
}

/// The plan's rate as points of minutes and Mb/s, in at most about `steps` level steps. Shorter runs are averaged.
fn rate_curve(plan: &Plan, steps: u32) -> Vec<(f64, f64)> {
    let step = plan.runs().map(|(start, end, _)| end - start).sum::<f64>() / f64::from(steps);
    let mut points = Vec::new();
    let (mut time, mut bits) = (0.0, 0.0);
    let mut runs = plan.runs().peekable();
    while let Some((start, end, rate)) = runs.next() {
        time = time + end - start;
        bits += (end - start) * rate.bps();
        if time >= step || runs.peek().is_none() {
            points.extend([end - time, end].map(|at| (at / 60.0, bits / time / 1e6)));
            time = 0.0;
            bits = 0.0;
        }
    }
    points
}
