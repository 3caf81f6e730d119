//! Shares out the rate that multicast leaves (Allen, "Optimal Delivery of Multi-Media Content over
//! Networks"). Nothing here does I/O.

mod book;
mod link;
mod optimiser;
mod options;
mod reserve;
#[cfg(test)]
mod tests;

pub use book::{FlowBook, FlowKey, Full};
pub(crate) use link::{Class, Link};
pub use options::FlowOptions;
pub use reserve::{Reserve, Want};
