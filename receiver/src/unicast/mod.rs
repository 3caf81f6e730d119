//! The receiver's HTTP client, on threads that may wait for the network.

mod client;
mod fetcher;
mod poller;
mod shards;

pub use client::SenderUrl;
pub(crate) use client::{Refused, Standing};
pub(crate) use fetcher::{Answer, Errand, Fetcher, fetch_timeline};
pub(crate) use poller::start_poller;
