//! The command line.

mod list;
mod output;
mod play;

/// Plays titles from a Fuzzycast broadcast
#[derive(Debug, clap::Parser)]
#[command(name = "fuzzycast-receiver", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    List(list::List),
    Play(play::Play),
}

impl Cli {
    /// Does what the command line says.
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::List(list) => list.run(),
            Command::Play(play) => play.run(),
        }
    }
}
