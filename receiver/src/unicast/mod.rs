//! The receiver's HTTP client, on threads that may wait for the network.

mod client;
mod fetcher;
mod poller;
mod shards;

pub(crate) use client::{Priority, Refused};
pub(crate) use fetcher::{Answer, Fetcher, Request, fetch_timeline};
pub(crate) use poller::start_poller;
