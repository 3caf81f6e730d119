//! What a Fuzzycast sender and receiver agree on: wire format, signatures, units and sockets.

pub mod catalogue;
pub mod erasure;
pub mod flow;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod golden;
pub mod http;
pub mod keys;
pub mod lease;
pub mod net;
pub mod program;
pub mod secrecy;
pub mod story;
pub mod subtitles;
pub mod sys;
pub mod text;
pub mod title;
pub mod units;
pub mod wire;
