use std::time::Duration;

use fuzzycast_common::catalogue::{Layers, Scheme};
use fuzzycast_common::units::parse_duration;

use super::LayerGoal;

/// How titles are broadcast. The sender, `plan` and `simulate` all take these.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Scheme")]
pub struct SchemeOptions {
    /// How to decide what is sent when
    #[arg(long, value_enum, default_value_t = Scheme::Fuzzycast)]
    pub scheme: Scheme,
    /// The longest wait for a viewer that only listens; a longer one saves bandwidth
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_wait)]
    pub wait: Duration,
    /// Multicast groups for each title; with more, viewers receive less that they have already
    #[arg(long, value_name = "COUNT", default_value_t = 8)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=i64::from(Layers::MAX)))]
    pub layers: u8,
    /// What the boundaries between layers keep lowest
    #[arg(long, value_enum, default_value_t)]
    pub layer_goal: LayerGoal,
}

impl SchemeOptions {
    /// The defaults, with this scheme and wait.
    pub fn new(scheme: Scheme, wait: Duration) -> Self {
        Self { scheme, wait, layers: 8, layer_goal: LayerGoal::default() }
    }
}

fn parse_wait(text: &str) -> Result<Duration, String> {
    let wait = parse_duration(text).map_err(|error| error.to_string())?;
    let allowed = Duration::from_millis(500)..=Duration::from_secs(24 * 3600);
    allowed.contains(&wait).then_some(wait).ok_or_else(|| {
        "the wait must be from 500ms to 24h; 300ms of it is a guard for pacing and joining".into()
    })
}
