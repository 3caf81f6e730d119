//! Plays titles from a Fuzzycast broadcast.

mod commands;
mod directory;
mod engine;
mod options;
mod reader;
mod receiver;
mod report;
mod search;
mod shelf;
pub mod store;
pub mod viewer;

pub use commands::Cli;
pub use directory::Offer;
pub use engine::{Drops, Progress};
pub use options::{Options, StoreOptions};
pub use reader::{Chunk, Monitor, Reader};
pub use receiver::Receiver;
pub use report::Report;
pub use shelf::Failure;
