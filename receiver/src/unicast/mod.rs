//! The receiver's HTTP requests to senders, on threads that may block on the network.

mod client;
mod fetcher;
#[cfg(test)]
pub(crate) mod mock;
mod poller;
mod shards;

pub(crate) use client::{Priority, Refused};
pub(crate) use fetcher::{Fetcher, UnicastAnswer, UnicastRequest, fetch_timeline};
pub(crate) use poller::start_poller;
