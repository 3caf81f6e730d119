//! What the three programs have in common: logging, signals, exit status and default folders.

mod generate;
mod logging;
mod signals;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgMatches, Command};
pub use logging::Throttle;
pub use signals::{Hangup, Stop, as_service};

/// A mistake in the options that the command-line parser cannot detect. It gives exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Parses the command line, starts the log, runs `work` and returns the exit status. `RUST_LOG` sets the log level.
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

/// A closed pipe, as with `| head`, is not a failure of this program.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Writes to standard output. Unlike `print!`, it does not panic when the pipe has been closed.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}

/// Raises the limit on open files, often 1024, as near to 65,536 as is allowed: enough for a full library and server.
pub fn allow_many_files() {
    let _ = rlimit::increase_nofile_limit(1 << 16);
}

/// The `fuzzycast` folder under the XDG base folder in `variable` (such as `XDG_STATE_HOME`), or else under
/// `below_home` (such as `.local/state`) in the home folder. `None` if neither is known.
pub fn xdg_dir(variable: &str, below_home: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(set.or_else(|| Some(std::env::home_dir()?.join(below_home)))?.join("fuzzycast"))
}
