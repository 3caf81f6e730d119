//! How long a scanning thread pauses between ticks, and between full scans of a path.

use std::time::Duration;

use fuzzycast_common::units::Moment;

/// The shortest pause between two ticks of a scanning thread.
pub(super) const TICK: Duration = Duration::from_secs(2);

/// A pause is `factor` times as long as the work before it, up to `longest`.
struct PauseRule {
    factor: u32,
    longest: Duration,
}

/// The pause after a tick's partial scans. A flood of changes then takes a sixth of a core.
const AFTER_TICK: PauseRule = PauseRule { factor: 5, longest: Duration::from_secs(10) };
/// The pause between full scans of a path whose changes are not all notified. The scans then take 2% of the time.
const UNNOTIFIED: PauseRule = PauseRule { factor: 50, longest: Duration::from_secs(60) };
/// The pause between full scans of a path with notifications, which miss few changes. These take 0.5% of the time.
const NOTIFIED: PauseRule = PauseRule { factor: 200, longest: Duration::from_secs(600) };

impl PauseRule {
    fn after(&self, work: Duration, sharers: usize) -> Duration {
        let sharers = u32::try_from(sharers).unwrap_or(u32::MAX);
        work.saturating_mul(self.factor).saturating_mul(sharers).min(self.longest)
    }
}

/// The pause after a tick whose scans took `work`, not counting the full scans that were due.
pub(super) fn pause_after(work: Duration) -> Duration {
    AFTER_TICK.after(work, 1).max(TICK)
}

/// Decides when the next full scan of one path is due.
#[derive(Debug, Default)]
pub(super) struct FullScanTimer {
    ended: Moment,
    /// How long the last two full scans took. The shorter counts, since one may have hung or spun up a disk.
    took: [Duration; 2],
}

impl FullScanTimer {
    pub(super) fn handle_scan(&mut self, began: Moment, ended: Moment) {
        self.ended = ended;
        self.took = [self.took[1], ended - began];
    }

    /// `sharers` is the number of paths, this one included, that share the time allowed for full scans.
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
        let mut timer = FullScanTimer::default();
        let mut now = Moment::ZERO;
        for millis in scans {
            let began = now;
            now += Duration::from_millis(*millis);
            timer.handle_scan(began, now);
        }
        let is_due = |s: &u64| timer.is_due(now + Duration::from_secs(*s), is_notified, sharers);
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
