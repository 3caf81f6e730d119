//! What a Fuzzycast sender and receiver agree on: wire format, signatures, units and sockets.

pub mod sys;
pub mod title;
pub mod units;
