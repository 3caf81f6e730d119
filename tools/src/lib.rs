//! Demonstrates, plans and simulates video on demand over IP multicast.

mod clip;
mod demo;
mod doctor;
mod figures;
mod input;
mod keygen;
mod plan;
mod plot;
mod simulate;
mod smooth;
mod story_cost;

#[cfg(doc)]
#[doc = include_str!("../golden/api.md")]
mod released_api {}

pub use clip::clip;
#[doc(hidden)]
pub use plot::{CURVE_COLOURS, Curve, tick_label};

/// Demonstrates, plans and simulates video on demand over IP multicast
#[derive(Debug, clap::Parser)]
#[command(name = "fuzzycast", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Tool,
}

#[derive(Debug, clap::Subcommand)]
enum Tool {
    Demo(demo::DemoArgs),
    Doctor(doctor::DoctorArgs),
    Keygen(keygen::KeygenArgs),
    Plan(plan::PlanArgs),
    Simulate(simulate::SimulateArgs),
    Smooth(smooth::SmoothArgs),
}

impl Cli {
    /// Runs the subcommand.
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Tool::Demo(demo) => demo.run(),
            Tool::Doctor(doctor) => doctor.run(),
            Tool::Keygen(keygen) => keygen.run(),
            Tool::Plan(plan) => plan.run(),
            Tool::Simulate(simulate) => simulate.run(),
            Tool::Smooth(smooth) => smooth.run(),
        }
    }
}
