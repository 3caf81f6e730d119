//! The receiver's core: which groups to join, which frames to keep and what to fetch. It does no I/O, reads no clock
//! and holds no frame's bytes.
//!
//! A [`Viewer`] routes events to these parts. Each owns its state, and is lent the parts above it in this table.
//!
//! | Part | Knows |
//! |---|---|
//! | `frames` | Which frames are here, whole or in part, and which FEC can recover |
//! | `readers` | When each reader needs each frame, which is its `playout`; and its `stalls` |
//! | `storage` | How many frames there is room for, behind the readers and ahead of them |
//! | `layer_filter` | Which layers the scheme lets the viewer join |
//! | `congestion` | Which of those fit the host's port |
//! | `leases`, `flow` | What to tell the sender, to get multicast and to get a share of unicast |
//! | `fetching` | What to fetch by unicast, and when |
//!
//! `port` and `client_rate` share out a rate among several viewers.

mod client_rate;
mod congestion;
mod fetching;
mod flow;
mod frames;
mod layer_filter;
mod leases;
mod player;
mod playout;
mod port;
mod readers;
mod stalls;
mod state_machine;
mod storage;
#[cfg(test)]
mod tests;

pub use client_rate::share_client_rate;
pub use congestion::Arrival;
pub use fetching::Fetch;
pub(crate) use flow::Fallback;
pub use frames::{PacketSet, PartialFrame, Pieces, Placement, Recovery, Via};
pub use leases::{LeaseAnswer, LeaseRequest};
pub use player::{Playback, Player, PlayerId, PlayerState};
pub use playout::{ReaderId, Start};
pub use port::Port;
pub use state_machine::{Viewer, ViewerStats};
pub(crate) use storage::Storage;

pub use crate::aliases::viewer::*;
