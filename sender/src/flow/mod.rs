//! Shares the rate that multicast leaves among unicast flows, after Allen, "Optimal Delivery of Multi-Media Content
//! over Networks", whose sections and equations the comments cite. No I/O.
//!
//! A flow is guaranteed its *reserve* rate: the just-in-time rate times 1 + *beta*. The capacity beyond all reserves
//! (the *swing*) fills viewers' buffers: the optimiser gives each flow a *target* rate, and the regulator enforces it.

mod book;
mod optimiser;
mod options;
mod regulator;
mod reserve;
#[cfg(test)]
mod tests;

pub use book::{FlowBook, FlowKey, Full};
pub use options::FlowOptions;
pub(crate) use regulator::{ChunkClass, Regulator, URGENT_SHARE};
pub use reserve::{Reserve, Want};
