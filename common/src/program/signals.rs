//! What a program hears from, and tells, whoever started it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

use crate::sys;

/// A request to finish, shared between threads.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// A request that Ctrl-C or SIGTERM makes. A second signal ends the process at once.
    pub fn on_signal() -> io::Result<Self> {
        let stop = Self::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 1, Arc::clone(&stop.0))?;
            signal_hook::flag::register(signal, Arc::clone(&stop.0))?;
        }
        Ok(stop)
    }

    /// Makes the request.
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Sleeps for `time`, or less if the request is made meanwhile, and says whether it was.
    pub fn wait(&self, time: Duration) -> bool {
        self.wait_unless(time, || false)
    }

    /// The same, or less once there is `news`.
    #[doc(hidden)]
    pub fn wait_unless(&self, time: Duration, news: impl Fn() -> bool) -> bool {
        // A signal handler can set a flag, but cannot wake a thread on every platform.
        const STEP: Duration = Duration::from_millis(100);
        let mut left = time;
        while !self.requested() && !news() && !left.is_zero() {
            std::thread::sleep(left.min(STEP));
            left = left.saturating_sub(STEP);
        }
        self.requested()
    }

    /// Whether it has been made.
    pub fn requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// SIGHUP, which asks a service to read its files again. Windows has none.
#[derive(Debug, Default)]
pub struct Hangup(Arc<AtomicBool>);

impl Hangup {
    /// From now on the signal no longer ends the process.
    pub fn on_signal() -> io::Result<Self> {
        let hangup = Self::default();
        #[cfg(unix)]
        signal_hook::flag::register(signal_hook::consts::SIGHUP, Arc::clone(&hangup.0))?;
        Ok(hangup)
    }

    /// Whether one has come since the last [`Self::take`].
    #[doc(hidden)]
    pub fn is_pending(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// The same, and forgets it.
    #[doc(hidden)]
    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// Tells systemd, if it started the program, that it is ready, and after `work` that it is stopping.
pub fn as_service<T>(work: impl FnOnce() -> T) -> T {
    sys::tell_service_manager(true);
    let result = work();
    sys::tell_service_manager(false);
    result
}
