//! Detects when the receiver was suspended, so that timeouts count only the time that it has run.

use std::time::Duration;

use fuzzycast_common::units::Moment;

/// The socket thread ticks four times a second. Whatever a gap between ticks has beyond this is a suspension:
/// the process was stopped, or its virtual machine was paused.
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// A time in which the receiver did not run, so that receiving nothing says nothing about a sender.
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
    /// The running time up to the last tick.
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
