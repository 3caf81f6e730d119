//! Tells the time that a receiver has run from the time that it was suspended.

use std::time::Duration;

use fuzzycast_common::units::Moment;

/// The socket thread ticks four times a second. A gap longer than this is time that it could not
/// listen: the process was stopped, or its virtual machine was paused.
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// A stretch of time in which nothing could be heard, and which is no sign of a sender's silence.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Suspension {
    length: Duration,
    ended: Moment,
}

impl Suspension {
    /// Moves the start of a timeout forward, so that the suspension does not count towards it.
    pub(crate) fn discount(self, since: &mut Moment) {
        *since = (*since + self.length).min(self.ended).max(*since);
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Uptime {
    ticked: Moment,
    /// As of the last tick.
    total: Duration,
}

impl Uptime {
    /// Returns the suspension that has just ended, if one has.
    pub(super) fn handle_tick(&mut self, now: Moment) -> Option<Suspension> {
        let length = (now - self.ticked).saturating_sub(LONGEST_GAP);
        self.total = self.total(now);
        self.ticked = now;
        (!length.is_zero()).then_some(Suspension { length, ended: now })
    }

    pub(super) fn total(&self, now: Moment) -> Duration {
        self.total + (now - self.ticked).min(LONGEST_GAP)
    }
}
