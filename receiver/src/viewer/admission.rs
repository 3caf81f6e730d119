//! A newcomer to a title with leases fetches nothing until the sender has granted its first lease. So
//! a sender that is full can say so before play begins, and a busy one can have the opening shared.

use std::time::Duration;

use fuzzycast_common::lease::{Advice, Directions, LeaseId};
use fuzzycast_common::units::Moment;

use super::line::SHARED_OPENING_DELAY;
use super::{Start, Viewer};

/// A viewer who has held no lease for this long is a newcomer again.
const ABSENCE: Duration = Duration::from_secs(60);

/// What came of a request about a lease.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LeaseAnswer {
    /// It was taken or renewed.
    Granted(Directions, Advice),
    /// The sender is full.
    Refused,
    /// It was given up, or the request failed.
    Nothing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    /// It has been admitted, or has no need to be.
    #[default]
    Settled,
    /// It waits to be.
    Waiting,
    /// It plays on while it asks a sender that it has moved to.
    Moved,
}

#[derive(Debug, Default)]
pub(super) struct Admission {
    is_required: bool,
    state: State,
    granted: Option<Moment>,
}

impl Admission {
    /// The title has a reader, after having none.
    pub(super) fn handle_first_reader(&mut self, now: Moment, start: Start) {
        let is_new = self.granted.is_none_or(|granted| granted + ABSENCE < now);
        if self.is_required && is_new && matches!(start, Start::After(_)) {
            self.state = State::Waiting;
        }
    }

    pub(super) fn handle_new_sender(&mut self) {
        if self.is_required && self.state == State::Settled {
            self.state = State::Moved;
        }
    }

    /// It has nothing to take a lease for, or cannot reach the sender's leases.
    pub(super) fn stop_waiting(&mut self) {
        self.state = State::Settled;
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.state == State::Waiting
    }

    /// Whether a new lease carries on a viewing that the sender has room for already.
    pub(super) fn continues(&self) -> bool {
        self.state == State::Settled
    }
}

impl Viewer {
    /// Has each newcomer wait for admission. That is for a title that a viewer chooses, and not for its
    /// subtitles or a story's later portions.
    pub fn require_admission(&mut self) {
        self.admission.is_required = true;
    }

    /// Whether it may fetch nothing until the sender has admitted it.
    pub fn awaits_lease(&self) -> bool {
        self.leasing.is_some() && self.admission.is_waiting()
    }

    /// A request from [`Self::poll_renewal`] is over.
    pub fn handle_renewal_answer(&mut self, now: Moment, id: LeaseId, answer: LeaseAnswer) {
        let LeaseAnswer::Granted(directions, advice) = answer else {
            if matches!(answer, LeaseAnswer::Nothing) && self.admission.is_waiting() {
                self.admission.stop_waiting();
            }
            return self.handle_lease_answer(now, id, None);
        };
        self.handle_lease_answer(now, id, Some(directions));
        let streams = directions.channels.unwrap_or_default();
        self.hearing.handle_grant(now, streams, &advice.layer_bps);
        // Terms that counted on spare capacity may no longer hold.
        let had_spare = std::mem::replace(&mut self.spare_granted, advice.spare);
        if let Some(leasing) = self.leasing.as_mut().filter(|_| had_spare && !advice.spare) {
            leasing.renew_all();
        }
        if let Some(fetched_ms) = advice.opening_ms.filter(|_| self.admission.is_waiting())
            && let Some(line) = self.lines.iter_mut().find(|line| line.id == id)
            && line.share_opening(now, Duration::from_millis(fetched_ms.into()))
            && let Some(leasing) = &mut self.leasing
        {
            leasing.renew_all();
            if line.first && line.shares_whole_opening() {
                self.tally.start_delay = Some(now - line.born + SHARED_OPENING_DELAY);
            }
        }
        self.admission.state = State::Settled;
        self.admission.granted = Some(now);
    }
}
