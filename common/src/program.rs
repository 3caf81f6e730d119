//! What the three programs do alike: logging, signals, exit status and default folders.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

use crate::text::Printable;
use crate::units::Moment;

/// A mistake on the command line that the parser cannot see. The exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Runs a program's work with logging to standard error, and turns its result into an exit status.
/// `RUST_LOG` sets the level.
pub fn run(work: impl FnOnce() -> anyhow::Result<()>) -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("info"))
        .format(|out, record| {
            let prefix = match record.level() {
                log::Level::Error => "error: ",
                log::Level::Warn => "warning: ",
                _ => "",
            };
            writeln!(out, "{prefix}{}", Printable(&record.args().to_string()))
        })
        .init();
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

/// A request to finish, shared between threads.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// A request that Ctrl-C or SIGTERM makes. A second signal ends the process at once.
    pub fn on_signal() -> io::Result<Self> {
        let stop = Self::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 1, Arc::clone(&stop.0))?;
            signal_hook::flag::register(signal, Arc::clone(&stop.0))?;
        }
        Ok(stop)
    }

    /// Makes the request.
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Sleeps for `time`, or less if the request is made meanwhile, and says whether it was.
    pub fn wait(&self, time: Duration) -> bool {
        // A signal handler can set a flag, but cannot wake a thread on every platform.
        const STEP: Duration = Duration::from_millis(100);
        let mut left = time;
        while !self.requested() && !left.is_zero() {
            std::thread::sleep(left.min(STEP));
            left = left.saturating_sub(STEP);
        }
        self.requested()
    }

    /// Whether it has been made.
    pub fn requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Keeps a recurring complaint from flooding the log.
#[derive(Debug, Default)]
pub struct Throttle {
    quiet_until: Moment,
}

impl Throttle {
    /// True the first time, and then at most once a minute.
    pub fn allows(&mut self, now: Moment) -> bool {
        let allowed = now >= self.quiet_until;
        if allowed {
            self.quiet_until = now + Duration::from_secs(60);
        }
        allowed
    }
}

/// This project's folder under an XDG base folder, such as `XDG_STATE_HOME` or else
/// `~/.local/state`.
pub fn xdg_dir(variable: &str, below_home: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(set.or_else(|| Some(std::env::home_dir()?.join(below_home)))?.join("fuzzycast"))
}
