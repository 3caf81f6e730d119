//! Decides when to tell the user that this host's port is too slow for all of its layers.

use std::time::Duration;

use fuzzycast_common::units::Moment;

/// A busy host can make its port seem slow for a moment, so the user is told only after this long.
const SLOW_TIME: Duration = Duration::from_secs(3);
/// Layers' rates vary, so they fit even a slow port now and then. That does not reset the time for which the
/// port has been slow: it takes this many seconds of fitting to cancel one slow second.
const FITTING_DIVISOR: u32 = 4;

#[derive(Default)]
pub(super) struct SlowPortNotice {
    /// When the port was last looked at, and whether it was too slow then.
    last: (Moment, bool),
    slow_for: Duration,
    is_given: bool,
}

impl SlowPortNotice {
    /// Takes in whether the port is too slow now. Returns true once at most.
    pub(super) fn is_due(&mut self, now: Moment, is_slow: bool) -> bool {
        let (then, was_slow) = self.last;
        self.last = (now, is_slow);
        if was_slow {
            self.slow_for += now - then;
        } else {
            self.slow_for = self.slow_for.saturating_sub((now - then) / FITTING_DIVISOR);
        }
        let is_due = is_slow && self.slow_for >= SLOW_TIME && !self.is_given;
        self.is_given |= is_due;
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::tests::at;

    /// The seconds of the first ten minutes at which the notice is due.
    fn due(is_slow: impl Fn(u64) -> bool) -> Vec<u64> {
        let mut notice = SlowPortNotice::default();
        (0..600).filter(|&second| notice.is_due(at(second), is_slow(second))).collect()
    }

    #[test]
    fn a_port_that_is_mostly_slow_is_named_once_and_one_that_is_slow_for_moments_is_not() {
        assert_eq!(due(|_| true), [3]);
        assert_eq!(due(|second| second % 3 != 2), [6]);
        assert_eq!(due(|second| second % 20 < 2), [0; 0]);
    }
}
