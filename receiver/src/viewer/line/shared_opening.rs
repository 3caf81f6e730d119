//! An opening that comes by multicast, because others are starting the same title.
//!
//! An instant line wants its first seconds at once, which only unicast can bring. A shared opening
//! wants them a moment later instead, and then faster than play until the line has its usual lead.

use std::time::Duration;

use fuzzycast_common::units::{Moment, PlayTime, Speed};

use super::Line;
use super::slope::Slope;

/// From the sender's advice until the first shared frame is due. It is the sender's time for the join,
/// its guard, and three slots in which other viewers' frames can be the same.
pub(in crate::viewer) const DELAY: Duration = Duration::from_millis(650);

#[derive(Clone, Copy, Debug)]
pub(super) struct SharedOpening {
    /// This much is still fetched at once.
    fetched: Duration,
    /// The rest is wanted no sooner than this.
    ramp: Slope,
}

impl Line {
    /// Leaves the opening to multicast, except for so much of its beginning at 1x. Returns whether
    /// this line can.
    pub(in crate::viewer) fn share_opening(&mut self, now: Moment, fetched: Duration) -> bool {
        // Only a crowd is reason enough to go without a head start.
        let has_head_start =
            !self.is_reported() && self.player().is_some_and(|it| !it.head_start.is_zero());
        if !self.instant || self.opened.0 > 0 || (has_head_start && !fetched.is_zero()) {
            return false;
        }
        let (fetched, speed) =
            (self.speed().played_in(fetched), Speed::from(f64::from(self.speed()) * 2.0));
        let speed = if fetched.is_zero() { Speed::FASTEST } else { speed };
        // A player that reports holds its line still by itself until it starts.
        if fetched.is_zero() && !self.is_reported() {
            self.play.delay(DELAY);
        }
        self.shared =
            Some(SharedOpening { fetched, ramp: Slope::through(now + DELAY, fetched, speed) });
        true
    }

    /// Shares the opening that another line has just begun to. Players hang up and begin again.
    pub(in crate::viewer) fn inherit_opening(&mut self, other: &Self) {
        let is_under_way = self.born < other.born + Self::OPENING;
        if is_under_way && self.instant && self.opened.0 <= 1 && other.shares_whole_opening() {
            self.shared = other.shared;
            if !self.is_reported() {
                self.play.delay(other.born + DELAY - self.born);
            }
        }
    }

    /// Fetches what is left of its opening after all.
    pub(in crate::viewer) fn stop_sharing_opening(&mut self) {
        self.shared = None;
    }

    pub(in crate::viewer) fn shares_opening(&self) -> bool {
        self.shared.is_some()
    }

    /// Whether even its first frame comes by multicast.
    pub(in crate::viewer) fn shares_whole_opening(&self) -> bool {
        self.shared.is_some_and(|shared| shared.fetched.is_zero())
    }

    /// If its opening is shared and this frame is not fetched at once: the soonest that it is wanted.
    #[inline]
    pub(in crate::viewer) fn shared_from(&self, play_time: PlayTime) -> Option<Moment> {
        let offset = self.offset(play_time);
        self.shared.filter(|it| offset >= it.fetched).map(|it| it.ramp.time_of(offset))
    }

    /// The same with the ramp's speed, while that is later than the line itself.
    pub(in crate::viewer) fn ramp(&self, play_time: PlayTime) -> Option<(Moment, Speed)> {
        let at = self
            .shared_from(play_time)
            .filter(|at| *at + self.lead() > self.wanted_at(play_time))?;
        Some((at, self.shared?.ramp.speed()))
    }
}
