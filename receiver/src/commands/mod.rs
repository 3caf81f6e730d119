//! The command line of `fuzzycast-receiver`.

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
    command: Subcommand,
}

#[derive(Debug, clap::Subcommand)]
enum Subcommand {
    Fetch(fetch::FetchArgs),
    List(list::ListArgs),
    Play(play::PlayArgs),
    Serve(serve::ServeArgs),
}

impl Cli {
    /// Runs the chosen subcommand to its end.
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Subcommand::Fetch(fetch) => fetch.run(),
            Subcommand::List(list) => list.run(),
            Subcommand::Play(play) => play.run(),
            Subcommand::Serve(serve) => serve.run(),
        }
    }
}

/// The flags that `fetch`, `play` and `serve` share.
#[derive(Debug, clap::Args)]
struct ViewingArgs {
    /// At exit, write figures on waits, stalls, bytes and the disk here, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

impl ViewingArgs {
    /// Starts a receiver, runs `work`, and writes the report even if that fails. Unless the command serves media
    /// players (`has_players`), nothing can rewind, so no frame is kept once it has been read.
    fn run(
        mut self,
        has_players: bool,
        work: impl FnOnce(&Receiver) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if !has_players {
            self.options.rewind = Some(Duration::ZERO);
            self.options.one_reader = true;
        }
        let receiver = Receiver::start(self.options)?;
        let result = work(&receiver);
        let report = receiver.report()?;
        if report.stalls > 0 {
            let stalls = plural(report.stalls as usize, "stall");
            log::warn!("{stalls}, {:.1} s in all", report.stalled_s);
        }
        self.report.map_or(Ok(()), |path| report.save(&path)).and(result)
    }
}
