//! Tests that run whole simulations, and their fixtures.

mod behaviour;
mod capacity;
mod deadlines;
mod schemes;

use std::sync::Arc;

use clap::{Args, FromArgMatches};
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{ByteSize, Moment};
use fuzzycast_sender::container::{Sample, timeline_of_samples};
use fuzzycast_sender::scheme::{ClientRate, LayerGoal, TitlePlan};

use super::*;
use crate::input::constant_rate;

/// A film at a constant 4 Mb/s.
fn film(minutes: u64) -> Arc<Timeline> {
    Arc::new(constant_rate(Duration::from_secs(minutes * 60), "4M", Layout::FRAME_TIME).unwrap())
}

fn options(scheme: Scheme, wait_s: u64) -> PlanOptions {
    PlanOptions::new(scheme, Duration::from_secs(wait_s))
}

fn scenario(film: Arc<Timeline>, options: PlanOptions, arrivals: f64, viewers: u32) -> Scenario {
    Scenario::new(vec![TitlePlan::for_title(film, &options).unwrap()], None, arrivals, viewers, 1)
}

fn without_unicast(scenario: Scenario) -> Scenario {
    Scenario { unicast: false, ..scenario }
}

fn summarise(scenario: &Scenario) -> RunSummary {
    RunSummary::new(scenario, &event_loop::run(scenario))
}

/// The sender's mean rate, as a number of unicast streams.
fn streams(summary: &RunSummary) -> f64 {
    summary.mean_bps / summary.stream_bps
}

/// A film of 25 pictures a second, which have these sizes in bytes.
fn film_of_pictures(sizes: impl Iterator<Item = u64>) -> Arc<Timeline> {
    let sample = |(bytes, n)| Sample { bytes, decode_time: Duration::from_millis(40) * n };
    let samples: Vec<_> = sizes.zip(0..).map(sample).collect();
    Arc::new(timeline_of_samples(&samples, Layout::FRAME_TIME).unwrap())
}

/// Ten minutes whose rate swings between a third of its mean and twice it.
fn swinging_film() -> Arc<Timeline> {
    let size = |n: u32| (5000.0 * (1.0 - 0.7 * (f64::from(n) / 400.0).cos()).powf(1.3)) as u64;
    film_of_pictures((0..15_000).map(size))
}

/// Runs `simulate` with these arguments.
fn simulate(args: &str) -> RunSummary {
    let command = SimulateArgs::augment_args(clap::Command::new("simulate").no_binary_name(true));
    let matches = command.get_matches_from(args.split(' '));
    summarise(&SimulateArgs::from_arg_matches(&matches).unwrap().scenario().unwrap())
}
