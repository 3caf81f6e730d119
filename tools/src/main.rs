//! The `fuzzycast` program.

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let cli = fuzzycast::Cli::parse();
    fuzzycast_common::program::run(|| cli.run())
}
