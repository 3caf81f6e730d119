//! Plays titles from a Fuzzycast broadcast.
//!
//! [`Receiver`] and [`Gateway`] are the interface for other programs. The modules are the
//! receiver's cores, which `fuzzycast` runs in virtual time.

mod catalogue;
mod commands;
mod engine;
mod gateway;
mod options;
mod reader;
mod receiver;
mod report;
mod shelf;
pub mod store;
mod unicast;
pub mod viewer;

pub use catalogue::{Contact, Offer};
pub use commands::Cli;
pub use engine::Drops;
#[cfg(fuzzing)]
pub use engine::fuzzing;
pub use gateway::Gateway;
pub use options::{NetworkOptions, Options, StoreOptions};
pub use reader::{Chunk, Reader};
pub use receiver::Receiver;
pub use report::Report;
pub use shelf::Failure;
pub use unicast::SenderUrl;
