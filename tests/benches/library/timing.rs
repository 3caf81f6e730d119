//! Measuring the time until an event that may never happen.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::Clock;
use fuzzycast_tests::BenchResults;

/// Polls `is_done`, and returns the seconds on `clock` when it is first true. Infinity if not by `limit_s`.
pub(crate) fn seconds_until(clock: Clock, limit_s: f64, mut is_done: impl FnMut() -> bool) -> f64 {
    while clock.now().as_secs_f64() < limit_s {
        if is_done() {
            return clock.now().as_secs_f64();
        }
        sleep(Duration::from_millis(50));
    }
    f64::INFINITY
}

/// Prints and checks a time from [`seconds_until`], whose target is `most_s` or less.
pub(crate) fn check_time(results: &mut BenchResults, what: &str, seconds: f64, most_s: f64) {
    let figure = if seconds.is_finite() { format!("{seconds:.2} s") } else { "never".into() };
    results.check(what, figure, &format!("within {most_s} s"), seconds <= most_s);
}
