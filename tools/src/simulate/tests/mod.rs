//! Scenarios in virtual time, and what they share.

mod capacity;
mod deadlines;
mod habits;
mod schemes;

use std::sync::Arc;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{ByteSize, Moment};
use fuzzycast_sender::container::{Sample, timeline_of_samples};
use fuzzycast_sender::scheme::{ClientRate, LayerGoal, TitlePlan};

use super::*;

fn film(minutes: u64, frame_time: Duration) -> Arc<Timeline> {
    let duration = Duration::from_secs(minutes * 60);
    let layout =
        Layout::choose(BitRate::from_bps(4e6).bytes_in(duration), duration, frame_time).unwrap();
    Arc::new(Timeline::constant_rate(layout, duration.into()).unwrap())
}

fn plain(title: TitlePlan, arrivals: f64, viewers: u32, seed: u64) -> Scenario {
    Scenario::new(vec![title], None, arrivals, viewers, seed)
}

fn scenario(
    timeline: Arc<Timeline>,
    scheme: Scheme,
    wait_s: u64,
    arrivals: f64,
    viewers: u32,
) -> Scenario {
    let options = SchemeOptions::new(scheme, Duration::from_secs(wait_s));
    plain(TitlePlan::new(timeline, &options).unwrap(), arrivals, viewers, 1)
}

fn summarise(scenario: &Scenario) -> Summary {
    Summary::new(scenario, &world::run(scenario))
}

fn streams(summary: &Summary) -> f64 {
    summary.mean_bps / summary.stream_bps
}

/// Ten minutes whose rate swings between a third of its mean and twice it.
fn swinging_film() -> Arc<Timeline> {
    let sample = |picture: u32| Sample {
        bytes: (5000.0 * (1.0 - 0.7 * (f64::from(picture) / 400.0).cos()).powf(1.3)) as u64,
        decode_time: Duration::from_millis(40) * picture,
    };
    Arc::new(
        timeline_of_samples(&(0..15_000).map(sample).collect::<Vec<_>>(), Layout::FRAME_TIME)
            .unwrap(),
    )
}

/// Runs `simulate` with these arguments.
fn simulate(args: &str) -> Summary {
    #[derive(clap::Parser)]
    struct Cli {
        #[command(flatten)]
        simulate: Simulate,
    }
    summarise(
        &<Cli as clap::Parser>::parse_from(format!("simulate {args}").split(' '))
            .simulate
            .scenario()
            .unwrap(),
    )
}
