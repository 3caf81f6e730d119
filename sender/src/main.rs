//! The `fuzzycast-sender` program.

use std::process::ExitCode;

use fuzzycast_common::program;
use fuzzycast_sender::{Config, run};

fn main() -> ExitCode {
    program::run(Config::command(), |matches| run(Config::load(matches)?))
}
