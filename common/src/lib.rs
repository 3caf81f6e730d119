//! What a Fuzzycast sender and receiver agree on: wire format, signatures, units and sockets.
//!
//! A program that embeds `fuzzycast-sender` or `fuzzycast-receiver` meets the types on this page.
//!
//! ```
//! use fuzzycast_common::{BitRate, ByteSize};
//!
//! let rate: BitRate = "4M".parse()?;
//! let size: ByteSize = "1MB".parse()?;
//! assert_eq!(rate.time_for(size.0).as_secs(), 2);
//! # anyhow::Ok(())
//! ```
//!
//! Only what these pages show is offered to other programs. The hidden modules and items are public for
//! Fuzzycast's own packages and tests.

mod aliases;
#[doc(hidden)]
pub mod catalogue;
mod channel;
#[doc(hidden)]
pub mod encryption;
#[doc(hidden)]
pub mod erasure;
#[doc(hidden)]
pub mod flow;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod golden;
#[doc(hidden)]
pub mod http;
#[doc(hidden)]
pub mod keys;
#[doc(hidden)]
pub mod lease;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod program;
mod scheme;
#[doc(hidden)]
pub mod story;
#[doc(hidden)]
pub mod subtitles;
#[doc(hidden)]
pub mod sys;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod title;
#[doc(hidden)]
pub mod units;
#[doc(hidden)]
pub mod wire;

#[doc(hidden)]
pub use aliases::secrecy;
#[doc(inline)]
pub use {
    catalogue::{Listing, Scheme},
    keys::PublicKey,
    program::{Hangup, Stop},
    title::TitleId,
    units::{BitRate, ByteSize, PlayTime},
};
