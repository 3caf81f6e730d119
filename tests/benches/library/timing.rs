//! Timing what may never happen.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::Clock;
use fuzzycast_tests::Sheet;

/// The seconds on `clock` when `has_happened` first says so, or infinity once they pass `limit_s`.
pub(crate) fn seconds_until(
    clock: Clock,
    limit_s: f64,
    mut has_happened: impl FnMut() -> bool,
) -> f64 {
    while clock.now().as_secs_f64() < limit_s {
        if has_happened() {
            return clock.now().as_secs_f64();
        }
        sleep(Duration::from_millis(50));
    }
    f64::INFINITY
}

/// A time whose target is `most_s` or less.
pub(crate) fn check_time(sheet: &mut Sheet, what: &str, seconds: f64, most_s: f64) {
    let figure = if seconds.is_finite() { format!("{seconds:.2} s") } else { "never".into() };
    sheet.check(what, figure, &format!("within {most_s} s"), seconds <= most_s);
}
