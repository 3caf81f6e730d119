//! An opening that comes by multicast, because other viewers are starting the same title.
//!
//! An instant start wants its first seconds at once, which only unicast can bring. A shared opening wants them a
//! moment later instead, and then faster than they play, until the playout has its usual lead.

use std::time::Duration;

use fuzzycast_common::units::{Moment, Speed};

use super::slope::Slope;

#[derive(Clone, Copy, Debug)]
pub(super) struct SharedOpening {
    /// This much play time at the beginning is still fetched at once.
    fetched: Duration,
    /// Each later offset is wanted no sooner than this says.
    ramp: Slope,
}

impl SharedOpening {
    /// From the sender's advice until the first shared frame is due: the time to join the groups, the guard, and three
    /// slots in which other viewers can come to need the same frames.
    pub(super) const DELAY: Duration = Duration::from_millis(650);

    /// For a player at `speed`, which fetches what it will play in the first `fetched` of real time.
    pub(super) fn new(now: Moment, fetched: Duration, speed: Speed) -> Self {
        let fetched = speed.played_in(fetched);
        let ramp_speed =
            if fetched.is_zero() { Speed::FASTEST } else { Speed::from(f64::from(speed) * 2.0) };
        Self { fetched, ramp: Slope::through(now + Self::DELAY, fetched, ramp_speed) }
    }

    /// Whether even the first frame comes by multicast.
    pub(super) fn is_whole(&self) -> bool {
        self.fetched.is_zero()
    }

    /// The soonest that an offset is wanted. `None` if it is in the part that is fetched at once.
    #[inline]
    pub(super) fn time_of(&self, offset: Duration) -> Option<Moment> {
        (offset >= self.fetched).then(|| self.ramp.time_of(offset))
    }

    pub(super) fn speed(&self) -> Speed {
        self.ramp.speed()
    }
}
