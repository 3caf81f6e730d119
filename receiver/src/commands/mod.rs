//! The command line.

mod compare;
mod fetch;
mod list;
mod output;
mod play;
mod player;
mod serve;

use std::path::PathBuf;
use std::time::Duration;

use fuzzycast_common::text::plural;

use crate::options::Options;
use crate::receiver::Receiver;

/// Plays titles from a Fuzzycast broadcast
#[derive(Debug, clap::Parser)]
#[command(name = "fuzzycast-receiver", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Fetch(fetch::Fetch),
    List(list::List),
    Play(play::Play),
    Serve(serve::Serve),
}

impl Cli {
    /// Does what the command line says.
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Fetch(fetch) => fetch.run(),
            Command::List(list) => list.run(),
            Command::Play(play) => play.run(),
            Command::Serve(serve) => serve.run(),
        }
    }
}

/// What the commands that receive titles have in common.
#[derive(Debug, clap::Args)]
struct Viewing {
    /// At exit, write figures on waits, stalls, bytes and the disk here, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

impl Viewing {
    /// Runs `work` on a receiver, and reports however it ends. Only a player can rewind.
    fn run(
        mut self,
        rewinds: bool,
        work: impl FnOnce(&Receiver) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if !rewinds {
            (self.options.rewind, self.options.one_reader) = (Some(Duration::ZERO), true);
        }
        let receiver = Receiver::start(self.options)?;
        let result = work(&receiver);
        let report = receiver.report()?;
        if report.stalls > 0 {
            log::warn!(
                "{}, {:.1} s in all",
                plural(report.stalls as usize, "stall"),
                report.stalled_s
            );
        }
        self.report.map_or(Ok(()), |path| report.save(&path)).and(result)
    }
}
