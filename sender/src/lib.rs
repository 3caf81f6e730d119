//! Broadcasts a video library on demand over IP multicast.

mod air;
pub mod container;
pub mod flow;
#[cfg(fuzzing)]
pub mod fuzzing;
mod groups;
mod http;
mod journal;
mod lease;
mod library;
mod lineup;
mod neighbours;
mod options;
mod prepare;
pub mod schedule;
pub mod scheme;
mod script;
mod sender;
pub mod smoothing;
mod state;

pub use options::Options;
pub use script::Script;
pub use sender::Sender;
