//! Estimates the rate that each viewer of one title costs, given the multicast that it shares with the others.
//!
//! A viewer that is a *gap* of play time behind the next viewer ahead has missed that much, and receives the rest as
//! it is sent to the others. So it costs a whole stream until it has been joined for as long as the gap, and after
//! that a *share* of one: the gap divided by the time since it joined. For N viewers spread over a title, the shares
//! add up to a little more than ln(1 + N), which is the lower bound.
//!
//! A share is a mean. At any moment the viewer needs a whole stream or none, so the variance is estimated too.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::time::Duration;

use fuzzycast_common::lease::{LeaseId, Renewal};
use fuzzycast_common::units::{BitRate, Moment, Speed};

use crate::scheme::TitlePlan;

/// A viewer counts as joined for at least this many seconds, so that a short gap is not taken for a sustained stream.
const MIN_JOINED_S: f64 = 10.0;
/// A new viewer fetches about this much by unicast (its *opening*), at a whole stream however much it shares later.
const OPENING: Duration = Duration::from_secs(5);
/// In multiples of the title's rate. Through a slower port, much of a popular title has to come by unicast.
const MIN_SHARING_PORT: f64 = 2.7;
/// The peak rate is taken to be this many standard deviations above the mean.
const DEVIATIONS: f64 = 3.0;
/// If this many others are in their openings, a new viewer fetches only [`BUSY_OPENING_MS`] of its own.
const BUSY_VIEWERS: usize = 2;
/// Enough play time to last until multicast brings the rest of the opening, so that play starts no later.
const BUSY_OPENING_MS: u32 = 1500;
/// If this many others began within [`CROWD_WINDOW`], a new viewer fetches no opening, and starts a moment later.
const CROWD_VIEWERS: usize = 4;
const CROWD_WINDOW: Duration = Duration::from_secs(1);
/// The fraction of a stream that is counted for each opening in a crowd. All together take about nine streams.
const CROWD_OPENING_SHARE: f64 = 0.1;

/// The estimated wire rate of one lease, or the sum for several.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LeaseCost {
    /// The long-run mean, at the speeds that players have declared.
    pub(super) sustained: BitRate,
    /// The extra rate during openings.
    opening: BitRate,
    /// The rate if nothing were shared, which caps the peak.
    unshared: BitRate,
    /// The variance of the rate outside openings, in (bits a second)².
    variance: f64,
    /// The extra rate for speed that no player has declared.
    pub(super) undeclared: BitRate,
    /// A further rate that viewers in their openings can use to fill their buffers.
    pub(super) lead: BitRate,
}

impl LeaseCost {
    /// The approximate cost of `viewers` simultaneous viewers of one title, who arrived at random.
    pub(super) fn expected(title: &TitlePlan, viewers: f64) -> Self {
        let stream = title.stream_rate();
        let duration_s = title.timeline().duration().as_secs_f64();
        let mean = viewers.min(viewers.ln_1p() + 1.0);
        Self {
            // A running sender measures what its scheme sends beyond the estimate, and counts that too.
            sustained: (stream * mean).max(title.expected_wire_rate(viewers)),
            opening: stream * (viewers * OPENING.as_secs_f64() / duration_s),
            unshared: stream * viewers,
            variance: stream.bps().powi(2) * mean * (1.0 - mean / viewers),
            ..Self::default()
        }
    }

    /// The rate at the busiest moments.
    pub(super) fn peak(self) -> BitRate {
        let margin = BitRate::from_bps(DEVIATIONS * self.variance.sqrt());
        (self.sustained + self.opening + margin).min(self.unshared)
    }
}

impl Add for LeaseCost {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            sustained: self.sustained + other.sustained,
            opening: self.opening + other.opening,
            unshared: self.unshared + other.unshared,
            variance: self.variance + other.variance,
            undeclared: self.undeclared + other.undeclared,
            lead: self.lead + other.lead,
        }
    }
}

/// Saturates at zero.
impl Sub for LeaseCost {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self {
            sustained: self.sustained - other.sustained,
            opening: self.opening - other.opening,
            unshared: self.unshared - other.unshared,
            variance: (self.variance - other.variance).max(0.0),
            undeclared: self.undeclared - other.undeclared,
            lead: self.lead - other.lead,
        }
    }
}

/// The viewer that holds one lease, as of its last renewal.
#[derive(Debug)]
pub(super) struct Leaseholder {
    /// The title's wire rate at 1x.
    stream: BitRate,
    joined: Moment,
    /// Whether the viewer joined at the title's beginning.
    pub(super) is_from_start: bool,
    /// The play time that the viewer needed at `renewed`, in seconds. Negative while it waits to begin.
    position_s: f64,
    renewed: Moment,
    pub(super) speed: Speed,
    /// The part of `speed` that the player is known to need. The rest is only assumed.
    pub(super) declared: Speed,
    /// Whether the viewer's port is too slow for it to count as sharing multicast with anybody.
    by_unicast: bool,
    /// The fraction of a stream that is sent for this viewer alone.
    pub(super) share: f64,
    /// The fraction of a stream that the viewer's opening takes. Zero once the opening is over.
    opening_share: f64,
}

impl Leaseholder {
    /// `old` is the lease's previous entry, or `None` for a new lease.
    pub(super) fn new(now: Moment, renewal: &Renewal, stream: BitRate, old: Option<&Self>) -> Self {
        let Renewal { terms, speed, assumed, port, .. } = renewal;
        let is_too_slow = |bps| BitRate::from_bps(bps as f64) < stream * MIN_SHARING_PORT;
        let by_unicast =
            port.is_some_and(|port| port.by_unicast || port.bps.is_some_and(is_too_slow));
        let due_in_s = f64::from(terms.due_in_ms) / 1e3;
        // A lease's first position is just after the opening, which comes by unicast.
        let is_near_start = terms.position().as_duration() < 2 * OPENING;
        Self {
            stream,
            joined: old.map_or(now, |old| old.joined),
            is_from_start: old.map_or(is_near_start, |old| old.is_from_start),
            position_s: terms.position().as_secs_f64() - due_in_s * f64::from(*speed),
            renewed: now,
            speed: *speed,
            declared: if *assumed { Speed::NORMAL.min(*speed) } else { *speed },
            by_unicast,
            share: if by_unicast { 1.0 } else { old.map_or(1.0, |old| old.share) },
            opening_share: old.map_or(1.0, |old| old.opening_share),
        }
    }

    fn position_at(&self, now: Moment) -> f64 {
        self.position_s + self.speed.played_in(now - self.renewed).as_secs_f64()
    }

    /// Updates the viewer's shares. `gap_s` is the play time to the next viewer ahead, or `None` if there is none.
    pub(super) fn set_gap(&mut self, now: Moment, gap_s: Option<f64>) {
        let joined_s = self.speed.played_in(now - self.joined).as_secs_f64();
        self.share = match gap_s {
            Some(gap_s) if !self.by_unicast => (gap_s / joined_s.max(MIN_JOINED_S)).min(1.0),
            _ => 1.0,
        };
        if now >= self.joined + OPENING {
            self.opening_share = 0.0;
        }
    }

    /// Records how much of its opening the viewer was advised to fetch. `None` means all of it.
    pub(super) fn set_opening(&mut self, fetched_ms: Option<u32>) {
        if fetched_ms == Some(0) {
            self.opening_share = CROWD_OPENING_SHARE;
        }
    }

    pub(super) fn cost(&self) -> LeaseCost {
        let whole = self.stream * f64::from(self.declared);
        let variance = whole.bps().powi(2) * self.share * (1.0 - self.share);
        LeaseCost {
            sustained: whole * self.share,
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
pub(super) struct Audience {
    pub(super) leases: BTreeMap<LeaseId, Leaseholder>,
}

impl Audience {
    /// The seconds of play time from a new viewer to the next viewer ahead, or `None` if there is none.
    pub(super) fn gap_ahead_of(&self, now: Moment, newcomer: &Leaseholder) -> Option<f64> {
        let others = self.leases.values().filter(|other| !other.by_unicast);
        let gaps = others.map(|other| other.position_at(now) - newcomer.position_at(now));
        gaps.filter(|gap| *gap >= 0.0).min_by(f64::total_cmp)
    }

    /// How much of its opening a new viewer should fetch. `None` means all of it: too few others have just begun.
    pub(super) fn opening_to_fetch_ms(&self, now: Moment) -> Option<u32> {
        let began_within = |time: Duration| {
            self.leases.values().filter(|it| now < it.joined + time && it.is_from_start).count()
        };
        if began_within(CROWD_WINDOW) >= CROWD_VIEWERS {
            return Some(0);
        }
        (began_within(OPENING) >= BUSY_VIEWERS).then_some(BUSY_OPENING_MS)
    }

    /// Recomputes each viewer's share, and returns the total cost.
    pub(super) fn update(&mut self, now: Moment) -> LeaseCost {
        let with_position = self.leases.values_mut().map(|it| (it.position_at(now), it));
        let mut viewers: Vec<_> = with_position.collect();
        viewers.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut ahead = None;
        let mut cost = LeaseCost::default();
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
