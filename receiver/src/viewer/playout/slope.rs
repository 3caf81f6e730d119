//! A linear map from play time to real time.

use std::time::Duration;

use fuzzycast_common::units::{Moment, Speed};

/// Says when each *offset*, the play time since the playout's beginning, is reached at a constant speed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slope {
    /// `offset` is reached at this moment.
    at: Moment,
    offset: Duration,
    speed: Speed,
}

impl Slope {
    /// The slope that reaches `offset` at `at`.
    pub(super) fn through(at: Moment, offset: Duration, speed: Speed) -> Self {
        Self { at, offset, speed }
    }

    pub(super) fn speed(&self) -> Speed {
        self.speed
    }

    /// When an offset is reached.
    #[inline]
    pub(super) fn time_of(&self, offset: Duration) -> Moment {
        match offset.checked_sub(self.offset) {
            Some(ahead) => self.at + self.speed.time_for(ahead),
            None => self.at - self.speed.time_for(self.offset - offset),
        }
    }

    /// The offset that has been reached by `now`; zero before play begins.
    pub(super) fn offset_at(&self, now: Moment) -> Duration {
        (self.offset + self.speed.played_in(now - self.at))
            .saturating_sub(self.speed.played_in(self.at - now))
    }

    /// Moves every offset this much later.
    #[inline]
    pub(super) fn delay(&mut self, time: Duration) {
        self.at += time;
    }

    /// Changes the speed from `now` on, or from the beginning of play if that is still to come.
    pub(super) fn set_speed(&mut self, now: Moment, speed: Speed) {
        let turn = now.max(self.time_of(Duration::ZERO));
        *self = Self::through(turn, self.offset_at(turn), speed);
    }
}
