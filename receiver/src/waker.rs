use std::io;
use std::sync::OnceLock;
use std::thread::{self, Thread};
use std::time::Duration;

use mio::{Registry, Token};

/// Wakes the socket thread, which either waits for its sockets or dozes while they fill.
#[derive(Debug)]
pub(crate) struct Waker {
    poll: mio::Waker,
    parked: OnceLock<Thread>,
}

impl Waker {
    pub(crate) fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self { poll: mio::Waker::new(registry, token)?, parked: OnceLock::new() })
    }

    pub(crate) fn wake(&self) {
        self.wake_unless_parked();
        self.parked.get().into_iter().for_each(Thread::unpark);
    }

    /// For news that can wait until a doze ends.
    pub(crate) fn wake_unless_parked(&self) {
        // It fails only once nobody polls.
        let _ = self.poll.wake();
    }

    /// Sleeps, deaf to packets but not to [`Self::wake`].
    pub(crate) fn park(&self, time: Duration) {
        self.parked.get_or_init(thread::current);
        thread::park_timeout(time);
    }
}
