use std::io;
use std::sync::OnceLock;
use std::thread::{self, Thread};
use std::time::Duration;

use mio::{Registry, Token, Waker};

/// Wakes the socket thread, which either waits for its sockets or dozes while they fill.
#[derive(Debug)]
pub(crate) struct Bell {
    waker: Waker,
    dozer: OnceLock<Thread>,
}

impl Bell {
    pub(crate) fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self { waker: Waker::new(registry, token)?, dozer: OnceLock::new() })
    }

    pub(crate) fn ring(&self) {
        self.nudge();
        self.dozer.get().into_iter().for_each(Thread::unpark);
    }

    /// For news that can wait until a doze ends.
    pub(super) fn nudge(&self) {
        // It fails only once nobody polls.
        let _ = self.waker.wake();
    }

    /// Sleeps, deaf to packets but not to [`Self::ring`].
    pub(super) fn doze(&self, time: Duration) {
        self.dozer.get_or_init(thread::current);
        thread::park_timeout(time);
    }
}
