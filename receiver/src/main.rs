//! The `fuzzycast-receiver` program.

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use fuzzycast_receiver::Cli;

fn main() -> ExitCode {
    fuzzycast_common::program::run(Cli::command(), |matches| Cli::from_arg_matches(matches)?.run())
}
