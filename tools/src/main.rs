//! The `fuzzycast` program.

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use fuzzycast::Cli;

fn main() -> ExitCode {
    fuzzycast_common::program::run(Cli::command(), |matches| Cli::from_arg_matches(matches)?.run())
}
