//! Failover: the places that a session can fetch from, and when it moves from one to another. It does no I/O.
//!
//! Each sender of a title gives two sources: the URL that it announces, and if that is a cache, the sender itself.

use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::catalogue::{Offer, SenderUrl};

/// One failed request is usual, since a connection may close just as it is used again. After requests have failed for
/// this long, the session looks for another sender at its next tick.
const LEAVE_SENDER_AFTER: Duration = Duration::from_millis(150);
/// If they fail for this long, it tries the same sender's other source.
const LEAVE_SOURCE_AFTER: Duration = Duration::from_millis(250);
/// A source that has been left is not used again for this long, since requests to it may take as long to fail.
const AVOID_SOURCE: Duration = Duration::from_secs(3);
/// A sender that has failed or refused is not used again for this long.
const AVOID_SENDER: Duration = Duration::from_secs(10);

/// A place to fetch from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Source {
    /// The run of the sender whose frames it serves.
    run: u64,
    bypasses_cache: bool,
}

impl Source {
    fn both(run: u64) -> [Self; 2] {
        [false, true].map(|bypasses_cache| Self { run, bypasses_cache })
    }
}

#[derive(Debug, Default)]
pub(super) struct Sources {
    /// Which source of the session's present sender is in use.
    bypasses_cache: bool,
    /// Since when every request to it has failed.
    failing_since: Option<Moment>,
    /// The sources that have been left lately, each with when it may be used again.
    avoided: Vec<(Source, Moment)>,
}

impl Sources {
    /// Where to send requests for this offer. `None` if there is no unicast.
    pub(super) fn url(&self, offer: &Offer) -> Option<SenderUrl> {
        let origin = if self.bypasses_cache { offer.origin() } else { None };
        origin.or_else(|| offer.url.clone())
    }

    pub(super) fn bypasses_cache(&self) -> bool {
        self.bypasses_cache
    }

    /// Whether the last request worked.
    pub(super) fn is_working(&self) -> bool {
        self.failing_since.is_none()
    }

    /// Whether requests have failed for long enough to leave the sender.
    pub(super) fn is_failing(&self, now: Moment) -> bool {
        self.failing_since.is_some_and(|since| since + LEAVE_SENDER_AFTER <= now)
    }

    pub(super) fn avoids_sender(&self, now: Moment, run: u64) -> bool {
        Source::both(run).into_iter().all(|source| self.avoids(now, source))
    }

    fn avoids(&self, now: Moment, source: Source) -> bool {
        self.avoided.iter().any(|(avoided, until)| *avoided == source && now < *until)
    }

    pub(super) fn handle_success(&mut self) {
        self.failing_since = None;
    }

    /// A request has failed. A refusal is the sender's own answer, so its other source would do no better. Returns the
    /// URL that failed, if it has failed for long enough to tell the user.
    pub(super) fn handle_failure(
        &mut self,
        now: Moment,
        offer: &Offer,
        is_refusal: bool,
    ) -> Option<SenderUrl> {
        if now - *self.failing_since.get_or_insert(now) < LEAVE_SOURCE_AFTER {
            return None;
        }
        let failed = self.url(offer);
        let current = Source { run: offer.station.run, bypasses_cache: self.bypasses_cache };
        let other = Source { bypasses_cache: !self.bypasses_cache, ..current };
        let has_other = self.bypasses_cache || offer.origin().is_some();
        if has_other && !is_refusal && !self.avoids(now, other) {
            self.avoid(now, &[current], AVOID_SOURCE);
            self.bypasses_cache = other.bypasses_cache;
        }
        failed
    }

    /// The session moves from the sender with this run to another, and begins with the URL that that one announces.
    pub(super) fn leave_sender(&mut self, now: Moment, run: u64) {
        self.avoid(now, &Source::both(run), AVOID_SENDER);
        self.bypasses_cache = false;
        self.failing_since = None;
    }

    fn avoid(&mut self, now: Moment, sources: &[Source], time: Duration) {
        self.avoided.retain(|(_, until)| now < *until);
        self.avoided.extend(sources.iter().map(|source| (*source, now + time)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::tests::{at, largest_title};

    #[test]
    fn a_session_moves_between_a_cache_and_its_sender_and_then_avoids_both() {
        let mut offer = largest_title(1);
        offer.station.http = Some(([192, 0, 2, 9], 80).into());
        offer.station.origin_port = Some(8700);
        offer.url = offer.station.http.map(SenderUrl::from);
        let mut sources = Sources::default();
        let bypasses_cache = [0, 1, 2, 3, 4, 5].map(|second| {
            sources.handle_failure(at(second), &offer, false);
            assert!(!sources.avoids_sender(at(second), 1));
            sources.url(&offer) == offer.origin()
        });
        assert_eq!(bypasses_cache, [false, true, true, true, false, false]);
        sources.leave_sender(at(5), 1);
        assert_eq!([14, 15].map(|second| sources.avoids_sender(at(second), 1)), [true, false]);
    }
}
