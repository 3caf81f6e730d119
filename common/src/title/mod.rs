//! A title: its identity, how it is cut into frames and packets, and when each frame plays.

mod layout;
mod stripe;
mod timeline;

use std::fmt;

pub use layout::{FrameIndex, Layout, PacketSize, SEAL_BYTES};
pub use stripe::Stripe;
pub use timeline::Timeline;

/// Identifies a title by a hash of its bytes, layout and play times, so the id is the same on every sender. It is
/// displayed as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TitleId(pub [u8; 16]);

impl fmt::Display for TitleId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}
