//! A new viewer of a leased title fetches nothing until the sender has granted its first lease. So a full sender can
//! refuse it before play begins, and a busy one can have it share its opening.

use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::viewer::playout::Start;

/// A viewer that has been granted no lease for this long must be admitted again.
const ABSENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// It has been admitted, or does not need to be.
    #[default]
    Admitted,
    Waiting,
    /// It has moved to another sender, and plays on while it asks that one for admission.
    Moved,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AdmissionState {
    pub(crate) is_required: bool,
    phase: Phase,
    last_grant: Option<Moment>,
}

impl AdmissionState {
    /// The title has a reader, after having none.
    pub(crate) fn handle_first_reader(&mut self, now: Moment, start: Start) {
        let is_new = self.last_grant.is_none_or(|granted| granted + ABSENCE < now);
        if self.is_required && is_new && matches!(start, Start::After(_)) {
            self.phase = Phase::Waiting;
        }
    }

    pub(super) fn handle_new_sender(&mut self) {
        if self.is_required && self.phase == Phase::Admitted {
            self.phase = Phase::Moved;
        }
    }

    pub(crate) fn handle_grant(&mut self, now: Moment) {
        self.phase = Phase::Admitted;
        self.last_grant = Some(now);
    }

    /// Goes on without a grant, since there is nothing to lease or the request failed. Returns whether it was waiting.
    pub(crate) fn stop_waiting(&mut self) -> bool {
        let was_waiting = self.is_waiting();
        if was_waiting {
            self.phase = Phase::Admitted;
        }
        was_waiting
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.phase == Phase::Waiting
    }

    /// Whether a new lease carries on a viewing that the sender has room for already.
    pub(super) fn is_admitted(&self) -> bool {
        self.phase == Phase::Admitted
    }
}
