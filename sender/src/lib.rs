//! Broadcasts a video library on demand over IP multicast.
//!
//! [`Config`] and [`Sender`] are the interface for other programs. The hidden modules are the
//! sender's core, which `fuzzycast` runs in virtual time; they may change in any release.

mod air;
mod check;
mod config;
#[doc(hidden)]
pub mod container;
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
#[doc(hidden)]
pub mod schedule;
#[doc(hidden)]
pub mod scheme;
mod sender;
#[doc(hidden)]
pub mod smoothing;
mod state;
mod status;
mod toml_file;

pub use config::Config;
#[doc(hidden)]
pub use library::Script;
pub use sender::Sender;

/// Does what the options of `fuzzycast-sender` say: checks them, or runs a sender until a signal
/// ends it.
pub fn run(config: Config) -> anyhow::Result<()> {
    use fuzzycast_common::program::{Hangup, Stop, as_service};

    if config.options.check {
        return check::run(&config);
    }
    let (stop, hangup) = (Stop::on_signal()?, Hangup::on_signal()?);
    match Sender::start(config, &stop) {
        Ok(mut sender) => as_service(|| sender.run(&hangup)),
        Err(_) if stop.requested() => Ok(()),
        Err(error) => Err(error),
    }
}
