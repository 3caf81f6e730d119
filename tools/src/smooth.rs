//! `fuzzycast smooth`: a work-ahead plan for sending one title to one viewer.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::program::{UsageError, print};
use fuzzycast_common::text::table;
use fuzzycast_common::units::{ByteSize, parse_duration};
use fuzzycast_sender::smoothing::{Algorithm, Constraints, Plan};
use serde_json::json;

use crate::plot::Chart;
use crate::source::SourceOptions;

/// Plans how to send a variable-rate title to one viewer, as evenly as its buffer allows
#[derive(Debug, clap::Args)]
pub(crate) struct Smooth {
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
    cut: SourceOptions,
}

impl Smooth {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let Self { wait, residency, .. } = self;
        let is_sane = |time: Duration| (1..=172_800_000).contains(&time.as_millis());
        ensure!(
            is_sane(wait) && is_sane(residency),
            UsageError("give a --wait and a --residency from 1ms to 48h".into())
        );
        let playout = self.cut.playout(&self.source)?;
        let constraints = Constraints { buffer: self.buffer.0, wait, residency };
        let plan = Plan::new(&playout, self.algorithm, constraints);
        if let Some(path) = &self.plot {
            // With no buffer, the plan is the title's own rate.
            let own =
                Plan::new(&playout, Algorithm::Rcbs, Constraints { buffer: 0, ..constraints });
            let curves = vec![
                ("the title".into(), means(&own, 300)),
                ("the plan".into(), means(&plan, 2000)),
            ];
            Chart { x_label: "minutes", y_label: "Mb/s", logarithmic: false, curves }.save(path)?;
        }
        let (unsmoothed, residency) =
            (playout.unsmoothed_peak(), plan.residency(&playout).as_secs_f64());
        let figures = json!({
            "peak_bps": plan.peak().bps(),
            "unsmoothed_peak_bps": unsmoothed.bps(),
            "rate_changes": plan.changes(),
            "rate_increases": plan.increases(),
            "rate_stddev_bps": plan.deviation().bps(),
            "max_residency_s": residency,
        });
        let rows = [
            ("peak", format!("{} (unsmoothed, {unsmoothed})", plan.peak())),
            (
                "changes of rate",
                format!("{}, of which {} are increases", plan.changes(), plan.increases()),
            ),
            ("standard deviation", plan.deviation().to_string()),
            ("longest in the buffer", format!("{residency:.1} s")),
        ];
        Ok(print(&if self.json {
            format!("{figures:#}\n")
        } else {
            table(rows.map(|(name, it)| [name.into(), it]))
        })?)
    }
}

/// Minutes and Mb/s, in about this many steps. Runs shorter than a step are averaged.
fn means(plan: &Plan, steps: u32) -> Vec<(f64, f64)> {
    let step = plan.runs().map(|(start, end, _)| end - start).sum::<f64>() / f64::from(steps);
    let (mut points, mut time, mut bits) = (Vec::new(), 0.0, 0.0);
    let mut runs = plan.runs().peekable();
    while let Some((start, end, rate)) = runs.next() {
        (time, bits) = (time + end - start, bits + (end - start) * rate.bps());
        if time >= step || runs.peek().is_none() {
            points.extend([end - time, end].map(|at| (at / 60.0, bits / time / 1e6)));
            (time, bits) = (0.0, 0.0);
        }
    }
    points
}
