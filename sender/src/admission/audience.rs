//! What each viewer of one title costs, given what it shares with the others.
//!
//! A viewer who is a *gap* of play time behind the next one ahead has missed that much, and hears the
//! rest as it is sent to the others. So it costs a whole stream until it has listened for as long as the
//! gap, and from then on the gap over the time that it has listened. For N viewers spread over a title
//! that sums to a little more than ln(1 + N), which is the lower bound.
//!
//! That share is a mean. At any one moment the viewer needs either a whole stream or none, so room is
//! also kept for the moments at which many do.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::time::Duration;

use fuzzycast_common::lease::{LeaseId, Renewal};
use fuzzycast_common::units::{BitRate, Moment, PlayTime, Speed};

/// A cost that is over within this many seconds does not count as lasting.
const BRIEF_S: f64 = 10.0;
/// For about this long, a newcomer takes a whole stream for its opening, however much it shares later.
const OPENING: Duration = Duration::from_secs(5);
/// Through a port of fewer streams than this, much of a popular title comes by unicast.
const SHARING_PORT: f64 = 2.7;
/// Room is kept for this many standard deviations of the rate.
const DEVIATIONS: f64 = 3.0;
/// A newcomer who finds this many others in their openings fetches only this much of its own, which
/// lasts until multicast can bring the rest. It starts no later for that.
const BUSY: (usize, u32) = (2, 1500);
/// One who finds that this many have come within this time fetches none, and starts a moment later.
const CROWD: (usize, Duration) = (4, Duration::from_secs(1));
/// The part of a stream that is counted for each opening in a crowd. Together they take about nine.
const CROWD_OPENING_SHARE: f64 = 0.1;

/// The rate that some leases take.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cost {
    pub(super) lasting: BitRate,
    /// What they take beyond that during their openings.
    opening: BitRate,
    /// What they would take if they shared nothing.
    unshared: BitRate,
    /// The variance of their rate, apart from openings, in bits a second squared.
    variance: f64,
    /// What they take for speed that no player has declared.
    pub(super) undeclared: BitRate,
    /// What those in their openings can use beyond all that, to build up their lead.
    pub(super) lead: BitRate,
}

impl Cost {
    /// About what so many viewers of one title are reckoned to cost, if they came at random.
    pub(super) fn expected(viewers: f64, stream: BitRate, duration: PlayTime) -> Self {
        let mean = viewers.min(viewers.ln_1p() + 1.0);
        Self {
            lasting: stream * mean,
            opening: stream * (viewers * OPENING.as_secs_f64() / duration.as_secs_f64()),
            unshared: stream * viewers,
            variance: stream.bps().powi(2) * mean * (1.0 - mean / viewers),
            undeclared: BitRate::ZERO,
            lead: BitRate::ZERO,
        }
    }

    /// What they need at their busiest.
    pub(super) fn peak(self) -> BitRate {
        let swing = BitRate::from_bps(DEVIATIONS * self.variance.sqrt());
        (self.lasting + self.opening + swing).min(self.unshared)
    }
}

impl Add for Cost {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            lasting: self.lasting + other.lasting,
            opening: self.opening + other.opening,
            unshared: self.unshared + other.unshared,
            variance: self.variance + other.variance,
            undeclared: self.undeclared + other.undeclared,
            lead: self.lead + other.lead,
        }
    }
}

/// Saturates at zero.
impl Sub for Cost {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self {
            lasting: self.lasting - other.lasting,
            opening: self.opening - other.opening,
            unshared: self.unshared - other.unshared,
            variance: (self.variance - other.variance).max(0.0),
            undeclared: self.undeclared - other.undeclared,
            lead: self.lead - other.lead,
        }
    }
}

/// The holder of one lease.
#[derive(Debug)]
pub(super) struct Viewer {
    /// The title's rate at 1x.
    stream: BitRate,
    joined: Moment,
    /// Whether it joined at the title's beginning.
    pub(super) is_from_start: bool,
    /// The second of the title that it needed at `dated`; below zero while it waits to begin.
    position_s: f64,
    dated: Moment,
    speed: Speed,
    /// The part of that speed that it is known to need.
    declared: Speed,
    /// Whether its port is too slow for it to be counted as sharing with anybody.
    by_unicast: bool,
    /// The part of its stream that is sent for it alone.
    share: f64,
    /// The part of a stream that its opening takes, until that is over.
    opening_share: f64,
}

impl Viewer {
    /// `old` is the same viewer as of its last renewal.
    pub(super) fn new(now: Moment, renewal: &Renewal, stream: BitRate, old: Option<&Self>) -> Self {
        let Renewal { terms, speed, assumed, port, .. } = renewal;
        let is_too_slow = |bps| BitRate::from_bps(bps as f64) < stream * SHARING_PORT;
        let by_unicast =
            port.is_some_and(|port| port.by_unicast || port.bps.is_some_and(is_too_slow));
        let due_in_s = f64::from(terms.due_in_ms) / 1e3;
        Self {
            stream,
            joined: old.map_or(now, |old| old.joined),
            // A lease begins after the opening that is fetched.
            is_from_start: old
                .map_or(terms.position().as_duration() < 2 * OPENING, |old| old.is_from_start),
            position_s: terms.position().as_secs_f64() - due_in_s * f64::from(*speed),
            dated: now,
            speed: *speed,
            declared: if *assumed { Speed::NORMAL.min(*speed) } else { *speed },
            by_unicast,
            share: old.filter(|_| !by_unicast).map_or(1.0, |old| old.share),
            opening_share: old.map_or(1.0, |old| old.opening_share),
        }
    }

    fn position_at(&self, now: Moment) -> f64 {
        self.position_s + self.speed.played_in(now - self.dated).as_secs_f64()
    }

    /// Sets its share from the seconds of play between it and the next viewer ahead, if there is one.
    pub(super) fn set_gap(&mut self, now: Moment, gap_s: Option<f64>) {
        let listened_s = self.speed.played_in(now - self.joined).as_secs_f64();
        let gap_s = gap_s.filter(|_| !self.by_unicast);
        self.share = gap_s.map_or(1.0, |gap_s| (gap_s / listened_s.max(BRIEF_S)).min(1.0));
        if now >= self.joined + OPENING {
            self.opening_share = 0.0;
        }
    }

    /// It has been advised to fetch this much of its opening.
    pub(super) fn set_opening(&mut self, fetched_ms: Option<u32>) {
        if fetched_ms == Some(0) {
            self.opening_share = CROWD_OPENING_SHARE;
        }
    }

    pub(super) fn share(&self) -> f64 {
        self.share
    }

    pub(super) fn speed(&self) -> Speed {
        self.speed
    }

    pub(super) fn drop_undeclared_speed(&mut self) {
        self.speed = self.declared;
    }

    pub(super) fn cost(&self) -> Cost {
        let whole = self.stream * f64::from(self.declared);
        let variance = whole.bps().powi(2) * self.share * (1.0 - self.share);
        Cost {
            lasting: whole * self.share,
            unshared: whole,
            variance: variance * (1.0 - self.opening_share),
            opening: whole * self.opening_share - whole * self.share,
            undeclared: (self.stream * f64::from(self.speed) - whole) * self.share,
            lead: whole * self.opening_share,
        }
    }
}

/// The viewers of one title.
#[derive(Debug, Default)]
pub(super) struct Audience(BTreeMap<LeaseId, Viewer>);

impl Audience {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn get(&self, lease: LeaseId) -> Option<&Viewer> {
        self.0.get(&lease)
    }

    pub(super) fn insert(&mut self, lease: LeaseId, viewer: Viewer) {
        self.0.insert(lease, viewer);
    }

    pub(super) fn remove(&mut self, lease: LeaseId) -> Option<Viewer> {
        self.0.remove(&lease)
    }

    /// The seconds of play from a newcomer to the next viewer ahead of it, if there is one.
    pub(super) fn gap_ahead_of(&self, now: Moment, newcomer: &Viewer) -> Option<f64> {
        let others = self.0.values().filter(|other| !other.by_unicast);
        let gaps = others.map(|other| other.position_at(now) - newcomer.position_at(now));
        gaps.filter(|gap| *gap >= 0.0).min_by(f64::total_cmp)
    }

    /// How much of its opening a newcomer is to fetch, if there are others to share the rest with.
    pub(super) fn opening_to_fetch_ms(&self, now: Moment) -> Option<u32> {
        let came_within = |time: Duration| {
            self.0.values().filter(|it| now < it.joined + time && it.is_from_start).count()
        };
        if came_within(CROWD.1) >= CROWD.0 {
            Some(0)
        } else {
            (came_within(OPENING) >= BUSY.0).then_some(BUSY.1)
        }
    }

    /// Sets each viewer's share anew, and returns what they cost together.
    pub(super) fn update(&mut self, now: Moment) -> Cost {
        let mut viewers: Vec<_> = self.0.values_mut().map(|it| (it.position_at(now), it)).collect();
        viewers.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (mut ahead, mut cost) = (None, Cost::default());
        for (position, viewer) in viewers {
            viewer.set_gap(now, ahead.map(|ahead| ahead - position));
            if !viewer.by_unicast {
                ahead = Some(position);
            }
            cost = cost + viewer.cost();
        }
        cost
    }
}
