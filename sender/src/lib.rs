//! Broadcasts a video library on demand over IP multicast.
//!
//! Make a [`Config`] from the arguments that `fuzzycast-sender` takes, and start a [`Sender`] with it:
//!
//! ```
//! use fuzzycast_common::{Hangup, Stop};
//! use fuzzycast_sender::{Config, Sender};
//!
//! # let dir = tempfile::tempdir()?;
//! # std::env::set_current_dir(&dir)?;
//! # std::fs::write("lecture.bin", [7; 100_000])?;
//! # let port = std::net::UdpSocket::bind("127.0.0.1:0")?.local_addr()?.port();
//! // `port` is a UDP port. Senders and receivers use 8700 unless told otherwise.
//! let args = format!("--interface 127.0.0.1 --port {port} --http 0 --state-dir state --bitrate 1M");
//! let config = Config::from_args(args.split(' ').chain(["lecture.bin"]))?;
//! let stop = Stop::default();
//! let mut sender = Sender::start(config, &stop)?;
//!
//! // The title is on offer now. `run` follows changes to the library until it is stopped.
//! let thread = std::thread::spawn(move || sender.run(&Hangup::default()));
//! stop.request();
//! thread.join().unwrap()?;
//! # anyhow::Ok(())
//! ```
//!
//! Only what these pages show is offered to other programs. The hidden modules and items are public for
//! Fuzzycast's own packages and tests.

#[doc(hidden)]
pub mod admission;
mod aliases;
mod calendar;
mod catalogue;
mod check;
mod config;
#[doc(hidden)]
pub mod container;
mod fec;
#[doc(hidden)]
pub mod flow;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod golden;
mod http;
mod lease;
mod library;
mod lineup;
mod pacer;
mod policy;
mod rate_control;
#[doc(hidden)]
pub mod schedule;
#[doc(hidden)]
pub mod scheme;
mod sender;
#[doc(hidden)]
pub mod smoothing;
mod state;
mod stats;
mod status;
mod title;
mod toml_file;
mod transmit;

#[doc(hidden)]
pub use aliases::Script;
pub use config::Config;
#[doc(hidden)]
pub use library::StoryFile;
pub use sender::Sender;

/// Does what the options of `fuzzycast-sender` say: checks them, or runs a sender until a signal
/// ends it.
pub fn run(config: Config) -> anyhow::Result<()> {
    use fuzzycast_common::program::{Hangup, Stop, as_service};

    if config.options.check {
        return check::run(&config);
    }
    let (stop, hangup) = (Stop::on_signal()?, Hangup::on_signal()?);
    let mut sender = Sender::open(config, &stop)?;
    as_service(|| sender.run(&hangup))
}
