//! Lets other threads wake the socket thread, which either polls its sockets or is parked while they fill.

use std::io;
use std::sync::OnceLock;
use std::thread::{self, Thread};
use std::time::Duration;

use mio::{Registry, Token};

#[derive(Debug)]
pub(crate) struct Waker {
    poll: mio::Waker,
    /// The socket thread, once it has first parked.
    thread: OnceLock<Thread>,
}

impl Waker {
    pub(crate) fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self { poll: mio::Waker::new(registry, token)?, thread: OnceLock::new() })
    }

    pub(crate) fn wake(&self) {
        self.wake_unless_parked();
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    /// For an event that can wait the few milliseconds for which the thread parks.
    pub(crate) fn wake_unless_parked(&self) {
        // It fails only once the socket thread has ended.
        let _ = self.poll.wake();
    }

    /// Sleeps for `time`, or until [`Self::wake`]. Packets that arrive do not end the sleep.
    pub(crate) fn park(&self, time: Duration) {
        self.thread.get_or_init(thread::current);
        thread::park_timeout(time);
    }
}
