//! Signals that stop or reload a program, and its notifications to systemd.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

use crate::sys;

/// A flag that asks a running sender or receiver to stop. Clones share it. By default only [`Self::request`] sets it.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// A flag that Ctrl-C or SIGTERM also sets. A signal that comes once it is set ends the process at once.
    pub fn on_signal() -> io::Result<Self> {
        let stop = Self::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 1, Arc::clone(&stop.0))?;
            signal_hook::flag::register(signal, Arc::clone(&stop.0))?;
        }
        Ok(stop)
    }

    /// Sets the flag. It cannot be cleared.
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Sleeps for `time`, or until at most 0.1 s after the flag is set. Returns whether the flag is set.
    pub fn wait(&self, time: Duration) -> bool {
        self.wait_unless(time, || false)
    }

    /// As [`Self::wait`], but also returns early once `should_wake` is true.
    #[doc(hidden)]
    pub fn wait_unless(&self, time: Duration, should_wake: impl Fn() -> bool) -> bool {
        // The flag is polled, since a signal handler cannot wake a thread on every platform.
        const STEP: Duration = Duration::from_millis(100);
        let mut left = time;
        while !self.requested() && !should_wake() && !left.is_zero() {
            std::thread::sleep(left.min(STEP));
            left = left.saturating_sub(STEP);
        }
        self.requested()
    }

    /// Whether the flag is set.
    pub fn requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// A flag for SIGHUP, which asks a service to read its files again. The default is never set.
#[derive(Debug, Default)]
pub struct Hangup(Arc<AtomicBool>);

impl Hangup {
    /// A flag that SIGHUP sets, instead of ending the process. On Windows, which has no SIGHUP, it is never set.
    pub fn on_signal() -> io::Result<Self> {
        let hangup = Self::default();
        #[cfg(unix)]
        signal_hook::flag::register(signal_hook::consts::SIGHUP, Arc::clone(&hangup.0))?;
        Ok(hangup)
    }

    /// Whether a SIGHUP has arrived since the last [`Self::take`].
    #[doc(hidden)]
    pub fn is_pending(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// As [`Self::is_pending`], and clears the flag.
    #[doc(hidden)]
    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// Runs `work`. If systemd started the program, notifies it of `READY` before, and of `STOPPING` after.
pub fn as_service<T>(work: impl FnOnce() -> T) -> T {
    sys::notify_service_manager(true);
    let result = work();
    sys::notify_service_manager(false);
    result
}
