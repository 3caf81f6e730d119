//! What the three programs do alike: logging, signals, exit status and default folders.

mod generate;
mod logging;
mod signals;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgMatches, Command};
pub use logging::Throttle;
pub use signals::{Hangup, Stop, as_service};

/// A mistake in the options that the parser cannot see. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Reads the command line, runs a program's work with logging to standard error, and turns its
/// result into an exit status. `RUST_LOG` sets the level.
pub fn run(command: Command, work: impl FnOnce(&ArgMatches) -> anyhow::Result<()>) -> ExitCode {
    logging::start();
    let command = generate::with_flag(command);
    let matches = command.clone().get_matches();
    let work = || match generate::requested(command, &matches)? {
        Some(text) => Ok(print(&text)?),
        None => work(&matches),
    };
    match work() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error:#}");
            ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
        }
    }
}

/// A reader that has seen enough is no failure.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Writes to standard output. Unlike `print!`, it does not panic when the reader has gone.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}

/// Raises the limit on open files, which is often 1024, to what a full library and a full server
/// need, or as far towards that as the system allows.
pub fn allow_many_files() {
    let _ = rlimit::increase_nofile_limit(1 << 16);
}

/// This project's folder under an XDG base folder, such as `XDG_STATE_HOME` or else
/// `~/.local/state`.
pub fn xdg_dir(variable: &str, below_home: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(set.or_else(|| Some(std::env::home_dir()?.join(below_home)))?.join("fuzzycast"))
}
