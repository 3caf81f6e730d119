//! Multicast sockets, and the addresses and interfaces that they use.

mod groups;
mod interface;
mod listener;
mod transmitter;

pub use groups::{Family, GroupBlock, GroupRange};
pub use interface::{Interface, InterfaceError};
pub use listener::{Listener, ReceiveBuffer};
pub use transmitter::{DatagramBatch, SendError, Transmitter};

pub use crate::aliases::net::*;

/// The UDP port of announcements and frames.
pub const DEFAULT_PORT: u16 = 8700;
