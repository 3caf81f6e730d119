//! Measures a sender's traffic, and prints the resulting figures.

mod meter;

use fuzzycast_common::program::print;
use fuzzycast_common::units::BitRate;
pub(crate) use meter::TrafficMeter;

/// Formats a rate, and how many times it is the rate of one unicast `stream`.
pub(crate) fn in_streams(bps: f64, stream: BitRate) -> String {
    format!("{} ({:.2} streams)", BitRate::from_bps(bps), bps / stream.bps())
}

/// Prints `figures` as JSON if `--json` was given, and otherwise `table`.
pub(crate) fn print_figures(
    json: bool,
    figures: &impl serde::Serialize,
    table: String,
) -> anyhow::Result<()> {
    let text = if json { serde_json::to_string_pretty(figures)? + "\n" } else { table };
    Ok(print(&text)?)
}
