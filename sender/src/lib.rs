//! Broadcasts a video library on demand over IP multicast.
//!
//! [`Config`] and [`Sender`] are the interface for other programs. The modules are the
//! sender's core, which `fuzzycast` runs in virtual time.

#[doc(hidden)]
pub mod admission;
mod air;
mod catalogue;
mod check;
mod config;
pub mod container;
pub mod flow;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod golden;
mod http;
mod lease;
mod library;
mod lineup;
pub mod schedule;
pub mod scheme;
mod sender;
pub mod smoothing;
mod state;
mod status;
mod toml_file;

pub use config::Config;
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
    let mut sender = Sender::open(config, &stop)?;
    as_service(|| sender.run(&hangup))
}
