//! Why a name's last job failed, and when to try it again.

use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use crate::container::SurveyError;
use crate::library::{Unsettled, explain, io_cause};
use crate::lineup::{NoGroups, OverRateCap};

/// The least delay before a file is tried again after a transient error.
const RETRY: Duration = Duration::from_secs(5);
/// The delay is also at least this many times as long as the failed attempt took.
const RETRY_FACTOR: u32 = 10;
/// An attempt may have spent hours waiting for a mount that hung. So it counts as no longer than this, plus the time to
/// read what it did read at [`SLOWEST_READ`].
const LONGEST_OPENING: Duration = Duration::from_secs(6);
const SLOWEST_READ: BitRate = BitRate::from_bps(40e6);
/// The delay is also at least this long for each failed name, so that a whole library of failures takes little CPU.
const RETRY_PER_FAILURE: Duration = Duration::from_millis(1);

/// When to try a name again, besides on SIGHUP and when its file changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Retry {
    Never,
    At(Moment),
    WhenThereIsRoom,
}

impl Retry {
    /// The retry after an attempt that lasted `took` and read `bytes`, when `failures` names have failed in all.
    pub(super) fn after(now: Moment, took: Duration, bytes: u64, failures: usize) -> Self {
        let took = took.min(LONGEST_OPENING + SLOWEST_READ.time_for(bytes));
        Self::At(now + RETRY.max(took * RETRY_FACTOR).max(RETRY_PER_FAILURE * failures as u32))
    }
}

pub(super) struct JobFailure {
    /// The reason, as it was logged.
    pub(super) why: String,
    pub(super) retry: Retry,
    /// What `/health` reports, if the failure makes the sender unhealthy. An unreadable new file does not.
    pub(super) trouble: Option<&'static str>,
}

impl JobFailure {
    pub(super) fn new(error: &anyhow::Error, retry: Retry, is_offered: bool) -> Self {
        const DISK_FULL: &str = "the state folder's disk is full; new files wait for room";
        const UNREADABLE: &str = "some titles on offer cannot be read; the log names them";
        let trouble = match io_cause(error).map(std::io::Error::kind) {
            Some(StorageFull | QuotaExceeded) => Some(DISK_FULL),
            Some(_) if is_offered => Some(UNREADABLE),
            _ => None,
        };
        Self { why: explain(error), retry, trouble }
    }

    /// Whether this failure need not be logged after `old`: it has the same reason, or both are transient.
    pub(super) fn repeats(&self, old: &Self) -> bool {
        self.why == old.why || matches!((self.retry, old.retry), (Retry::At(_), Retry::At(_)))
    }
}

/// Whether an error may clear while the file stays as it is. When a mount drops for a moment, a file seems unsettled
/// although no scan will report a change. When a mount hangs, `ffprobe` times out.
pub(super) fn is_transient(error: &anyhow::Error) -> bool {
    error.is::<Unsettled>()
        || io_cause(error).is_some()
        || matches!(error.downcast_ref(), Some(SurveyError::FfprobeTimedOut(_)))
}

/// Whether the title lacked rate or groups, and so may fit once another has been removed.
pub(super) fn needs_room(error: &anyhow::Error) -> bool {
    error.is::<OverRateCap>() || error.is::<NoGroups>()
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn a_timeout_of_ffprobe_is_tried_again_and_a_broken_film_is_not() {
        let timeout = anyhow::Error::from(SurveyError::FfprobeTimedOut(RETRY)).context("a.avi");
        assert!(is_transient(&timeout) && !is_transient(&anyhow::anyhow!("it has no tracks")));
    }

    #[test]
    fn health_suffers_from_a_full_disk_and_from_unreadable_titles_that_are_on_offer() {
        let is_trouble = |kind, is_offered| {
            let error = io::Error::from(kind).into();
            JobFailure::new(&error, Retry::Never, is_offered).trouble.is_some()
        };
        let denied = io::ErrorKind::PermissionDenied;
        assert!(is_trouble(StorageFull, false) && is_trouble(denied, true));
        assert!(!is_trouble(denied, false));
    }

    #[test]
    fn retries_are_paced_by_their_number_and_their_work_and_not_by_a_hang() {
        let at = |seconds| Retry::At(Moment::ZERO + Duration::from_secs(seconds));
        let after = |took_s, bytes, failures| {
            Retry::after(Moment::ZERO, Duration::from_secs(took_s), bytes, failures)
        };
        assert_eq!([after(0, 0, 1), after(0, 0, 50_000)], [at(5), at(50)]);
        assert_eq!([after(300, 40 << 30, 1), after(3600, 0, 1)], [at(3000), at(60)]);
    }
}
