//! Why a name's last job came to nothing, and when to try it again.

use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::container::SurveyError;
use crate::library::{Unsettled, explain, io_cause};
use crate::lineup::{NoGroups, NoRoom};

/// After an error that may pass, a file is tried again in this long,
const RETRY: Duration = Duration::from_secs(5);
/// or in this many times as long as the failed try took,
const RETRY_FACTOR: u32 = 10;
/// or in this long for each name that has failed, so that a whole library of them takes little CPU.
const RETRY_PER_FAILURE: Duration = Duration::from_millis(1);

/// When to try a name again, besides on SIGHUP and when its file changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Retry {
    Never,
    At(Moment),
    WhenThereIsRoom,
}

impl Retry {
    /// After a try that `took` so long, while this many names have failed.
    pub(super) fn after(now: Moment, took: Duration, failures: usize) -> Self {
        Self::At(now + RETRY.max(took * RETRY_FACTOR).max(RETRY_PER_FAILURE * failures as u32))
    }
}

pub(super) struct Failure {
    /// As it was logged.
    pub(super) why: String,
    pub(super) retry: Retry,
    /// What `/health` says of it. One new file that cannot be read is no fault of the sender.
    pub(super) trouble: Option<&'static str>,
}

impl Failure {
    pub(super) fn new(error: &anyhow::Error, retry: Retry, is_offered: bool) -> Self {
        let trouble = match io_cause(error).map(std::io::Error::kind) {
            Some(StorageFull | QuotaExceeded) => {
                Some("the state folder's disk is full; new files wait for room")
            }
            Some(_) if is_offered => {
                Some("some titles on offer cannot be read; the log names them")
            }
            _ => None,
        };
        Self { why: explain(error), retry, trouble }
    }

    /// Whether it is not worth logging after `old`.
    pub(super) fn repeats(&self, old: &Self) -> bool {
        self.why == old.why || matches!((self.retry, old.retry), (Retry::At(_), Retry::At(_)))
    }
}

/// Whether an error says nothing of the file's bytes. When its mount drops for a moment, a file seems unsettled
/// with no change for a scan to report. When its mount hangs, `ffprobe` times out.
pub(super) fn may_pass(error: &anyhow::Error) -> bool {
    error.is::<Unsettled>()
        || io_cause(error).is_some()
        || matches!(error.downcast_ref(), Some(SurveyError::FfprobeTimedOut(_)))
}

/// Whether the title may fit once another has left the air.
pub(super) fn wants_room(error: &anyhow::Error) -> bool {
    error.is::<NoRoom>() || error.is::<NoGroups>()
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn a_timeout_of_ffprobe_is_tried_again_and_a_broken_film_is_not() {
        let timeout = anyhow::Error::from(SurveyError::FfprobeTimedOut(RETRY)).context("a.avi");
        assert!(may_pass(&timeout) && !may_pass(&anyhow::anyhow!("it has no tracks")));
    }

    #[test]
    fn health_suffers_from_a_full_disk_and_from_unreadable_titles_that_are_on_offer() {
        let is_trouble = |kind, is_offered| {
            Failure::new(&io::Error::from(kind).into(), Retry::Never, is_offered).trouble.is_some()
        };
        let denied = io::ErrorKind::PermissionDenied;
        assert!(is_trouble(StorageFull, false) && is_trouble(denied, true));
        assert!(!is_trouble(denied, false));
    }

    #[test]
    fn a_library_of_failures_is_tried_again_at_a_thousand_a_second() {
        let at = |seconds| Retry::At(Moment::ZERO + Duration::from_secs(seconds));
        let after = |failures| Retry::after(Moment::ZERO, Duration::ZERO, failures);
        assert_eq!([after(1), after(50_000)], [at(5), at(50)]);
    }
}
