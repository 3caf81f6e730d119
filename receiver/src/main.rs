//! The `fuzzycast-receiver` program.

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let cli = fuzzycast_receiver::Cli::parse();
    fuzzycast_common::program::run(|| cli.run())
}
