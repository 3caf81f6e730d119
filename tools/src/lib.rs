//! Demonstrates, plans and simulates video on demand over IP multicast.

mod clip;

pub use clip::clip;
