//! When a path is next looked at, and when it is next scanned in full.

use std::time::Duration;

use fuzzycast_common::units::Moment;

/// The pause between looks is at least this long.
pub(super) const TICK: Duration = Duration::from_secs(2);

/// A pause is `factor` times as long as the work before it, up to `longest`.
struct Pause {
    factor: u32,
    longest: Duration,
}

/// After a look at what has changed. A flood of changes then takes a sixth of a core.
const AFTER_LOOK: Pause = Pause { factor: 5, longest: Duration::from_secs(10) };
/// After a full scan, where only those find all changes. They then take 2% of the time.
const UNNOTIFIED: Pause = Pause { factor: 50, longest: Duration::from_secs(60) };
/// After one that is there for the few changes that cause no notification. That is 0.5% of the time.
const NOTIFIED: Pause = Pause { factor: 200, longest: Duration::from_secs(600) };

impl Pause {
    fn after(&self, work: Duration, sharers: usize) -> Duration {
        let sharers = u32::try_from(sharers).unwrap_or(u32::MAX);
        work.saturating_mul(self.factor).saturating_mul(sharers).min(self.longest)
    }
}

/// The pause after looks that took this long, not counting the full scans that were due.
pub(super) fn pause_after(looks: Duration) -> Duration {
    AFTER_LOOK.after(looks, 1).max(TICK)
}

/// The full scans of one path.
#[derive(Debug, Default)]
pub(super) struct Pace {
    ended: Moment,
    /// The last two. The shorter counts, since a scan that hung or woke a disk says nothing of the next.
    took: [Duration; 2],
}

impl Pace {
    pub(super) fn handle_scan(&mut self, began: Moment, ended: Moment) {
        self.ended = ended;
        self.took = [self.took[1], ended - began];
    }

    /// `sharers` is the number of paths, this one included, that share the allowance of time.
    pub(super) fn is_due(&self, now: Moment, is_notified: bool, sharers: usize) -> bool {
        let pause = if is_notified { NOTIFIED } else { UNNOTIFIED };
        now >= self.ended + pause.after(self.took[0].min(self.took[1]), sharers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds from the end of scans that took these milliseconds until the next is due.
    fn pause(scans: &[u64], is_notified: bool, sharers: usize) -> u64 {
        let (mut pace, mut now) = (Pace::default(), Moment::ZERO);
        for millis in scans {
            let began = now;
            now += Duration::from_millis(*millis);
            pace.handle_scan(began, now);
        }
        let is_due = |s: &u64| pace.is_due(now + Duration::from_secs(*s), is_notified, sharers);
        (0..).find(is_due).unwrap()
    }

    #[test]
    fn full_scans_are_rarer_with_notifications_and_one_that_hung_delays_no_other() {
        assert_eq!([pause(&[100, 100], false, 1), pause(&[100, 100], true, 1)], [5, 20]);
        assert_eq!([pause(&[9000, 9000], false, 1), pause(&[9000, 9000], true, 1)], [60, 600]);
        assert_eq!(pause(&[100, 30_000], false, 1), 5);
        assert_eq!(pause(&[1, 1], true, 100), 20);
    }
}
