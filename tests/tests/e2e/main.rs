//! The real binaries, as an operator and viewers use them.

mod broadcast;
mod capacity;
mod catalogue;
mod changes;
mod demand;
mod doctor;
mod flows;
mod gateway;
mod hosts;
mod interface;
mod library;
mod links;
mod loss;
mod mistakes;
mod mounts;
mod networks;
mod opening;
mod packages;
mod players;
mod released;
mod repair;
mod restarts;
mod service;
mod status;
mod storage;
mod stories;
mod strangers;
mod subtitles;
mod supervision;
mod tools;
mod web;

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
fn assert_same(received: &[u8], original: &[u8]) {
    assert!(
        received == original,
        "{} bytes differ from the original {}",
        received.len(),
        original.len()
    );
}
