//! Broadcasts a video library on demand over IP multicast.

mod air;
pub mod container;
mod groups;
mod http;
mod library;
mod lineup;
mod options;
pub mod schedule;
pub mod scheme;
mod sender;
mod state;

pub use options::Options;
pub use sender::Sender;
