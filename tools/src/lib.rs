//! Demonstrates, plans and simulates video on demand over IP multicast.

mod branching;
mod clip;
mod demo;
mod doctor;
mod keygen;
mod meter;
mod plan;
mod plot;
mod simulate;
mod smooth;
mod source;

pub use clip::clip;

/// Demonstrates, plans and simulates video on demand over IP multicast
#[derive(Debug, clap::Parser)]
#[command(name = "fuzzycast", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Demo(demo::Demo),
    Doctor(doctor::Doctor),
    Keygen(keygen::Keygen),
    Plan(plan::Plan),
    Simulate(simulate::Simulate),
    Smooth(smooth::Smooth),
}

impl Cli {
    /// Does what the command line says.
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Demo(demo) => demo.run(),
            Command::Doctor(doctor) => doctor.run(),
            Command::Keygen(keygen) => keygen.run(),
            Command::Plan(plan) => plan.run(),
            Command::Simulate(simulate) => simulate.run(),
            Command::Smooth(smooth) => smooth.run(),
        }
    }
}
