//! Plays titles from a Fuzzycast broadcast.

mod commands;
mod directory;
mod engine;
mod gateway;
mod journey;
mod offer;
mod options;
mod reader;
mod receiver;
mod report;
mod search;
mod shelf;
pub mod store;
mod unicast;
pub mod viewer;

pub use commands::Cli;
pub use directory::Contact;
pub use engine::Drops;
#[cfg(fuzzing)]
pub use engine::fuzzing;
pub use gateway::Gateway;
pub use offer::Offer;
pub use options::{NetworkOptions, Options, StoreOptions};
pub use reader::{Chunk, Reader};
pub use receiver::Receiver;
pub use report::Report;
pub use shelf::Failure;
pub use unicast::SenderUrl;
