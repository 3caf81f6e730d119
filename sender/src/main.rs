//! The `fuzzycast-sender` program.

use std::process::ExitCode;

use clap::Parser;
use fuzzycast_common::program::{self, Stop};
use fuzzycast_sender::{Options, Sender};

fn main() -> ExitCode {
    let options = Options::parse();
    program::run(|| Sender::start(options)?.run(&Stop::on_signal()?))
}
