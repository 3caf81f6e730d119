//! Plays titles from a Fuzzycast broadcast.
//!
//! A [`Receiver`] lists titles and opens a [`Reader`] on any of them. A [`Gateway`] serves them over HTTP.
//!
//! ```
//! use std::time::Duration;
//!
//! use fuzzycast_receiver::{Chunk, NetworkOptions, Options, Receiver};
//!
//! # let dir = tempfile::tempdir()?;
//! # std::env::set_current_dir(&dir)?;
//! # std::fs::write("lecture.bin", [7; 100_000])?;
//! # let port = std::net::UdpSocket::bind("127.0.0.1:0")?.local_addr()?.port();
//! # let args = format!("--interface 127.0.0.1 --port {port} --http 0 --state-dir state --bitrate 1M");
//! # let config = fuzzycast_sender::Config::from_args(args.split(' ').chain(["lecture.bin"]))?;
//! # let _sender = fuzzycast_sender::Sender::start(config, &Default::default())?;
//! // A sender is running on this host, on the UDP port `port`.
//! let network = NetworkOptions { interface: Some("127.0.0.1".into()), port, ..Default::default() };
//! let receiver = Receiver::start(Options::new(network, None))?;
//! for offer in receiver.offers()? {
//!     println!("{}, {}", offer.listing.name, offer.listing.duration);
//! }
//!
//! let offer = receiver.find("lecture")?;
//! let (size, _duration) = offer.usual_extent();
//! let mut reader = receiver.open(&offer, 0..size)?;
//! let mut title = Vec::new();
//! loop {
//!     match reader.read(Duration::from_secs(1))? {
//!         Chunk::Bytes(bytes) => title.extend_from_slice(bytes),
//!         Chunk::Pending => println!("waiting"),
//!         Chunk::End => break,
//!     }
//! }
//! assert_eq!(title, std::fs::read("lecture.bin")?);
//! # anyhow::Ok(())
//! ```
//!
//! Only what these pages show is offered to other programs. The hidden modules and items are public for
//! Fuzzycast's own packages and tests.

mod aliases;
mod catalogue;
mod commands;
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gateway;
mod options;
mod reader;
mod receiver;
mod report;
mod shared_store;
#[doc(hidden)]
pub mod store;
mod unicast;
#[doc(hidden)]
pub mod viewer;
mod waker;

pub use catalogue::{Offer, SenderUrl};
pub use gateway::Gateway;
pub use options::{NetworkOptions, Options};
pub use reader::{Chunk, Reader};
pub use receiver::Receiver;
pub use report::{Drops, Report};
pub use shared_store::Failure;
#[doc(hidden)]
pub use {catalogue::Contact, commands::Cli, options::StoreOptions};
