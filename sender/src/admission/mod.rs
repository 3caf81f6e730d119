//! Decides which viewers a sender has room for. It does no I/O.
//!
//! A sender that fills up gives things up in this order: read-ahead, then speed that no player has
//! declared, then newcomers, and never a viewer who is playing. Read-ahead by unicast only ever gets
//! what is left over, so this module has the other two to decide.

mod audience;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use audience::{Audience, Cost, Viewer};
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::{Advice, Directions, LeaseId, Renewal};
use fuzzycast_common::units::{BitRate, Moment, Speed};

use crate::flow::{FlowOptions, Link};
use crate::scheme::{SchemeOptions, TitlePlan};

/// The most leases that a sender holds, whatever they cost.
pub const MAX_LEASES: usize = 20_000;
/// How often the multicast rate is to be measured, for [`Admission::handle_sample`].
pub const SAMPLE: Duration = Duration::from_millis(250);
/// Multicast comes first, but unicast keeps this part of the cap, so that repairs still trickle through.
const LEAST_UNICAST: f64 = 0.01;
/// Newcomers who share nothing are admitted up to this part of the cap. The rest is for repairs,
/// seeks, changes of speed and busy scenes.
const LIMIT: f64 = 0.9;
/// Newcomers who share nearly everything are admitted up to this part.
const SHARED_LIMIT: f64 = 0.95;
/// Speed that nobody has declared is sent up to this part.
const SPARE_LIMIT: f64 = 0.8;
/// What is sent beyond the estimate is averaged over about this long.
const MEMORY: Duration = Duration::from_secs(10);
/// A lease with undeclared speed is renewed this often, so that the speed can soon be taken back.
const SPARE_RENEW_MS: u32 = 1000;

/// Why a newcomer is refused.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum NoRoom {
    /// Its lasting cost is more than is free.
    #[error("the sender is full: this needs {0}, and {1} is free")]
    Full(BitRate, BitRate),
    /// There is room for it on average, but not at the busiest moments, such as its own opening.
    #[error("the sender is full at its busiest moments")]
    Busy,
}

/// What admission needs to know of a title.
#[derive(Clone, Copy, Debug)]
pub struct TitleCost {
    /// What one viewer at 1x costs, who shares nothing.
    stream: BitRate,
    shares_openings: bool,
    /// Whether a lease may go faster than its player has declared.
    allows_spare: bool,
}

impl TitleCost {
    pub fn of(plan: &TitlePlan) -> Self {
        Self::new(plan.stream_rate(), plan.options())
    }

    pub(crate) fn stream(self) -> BitRate {
        self.stream
    }

    pub(crate) fn new(stream: BitRate, options: &SchemeOptions) -> Self {
        Self {
            stream,
            shares_openings: options.scheme() == Scheme::Demand,
            // The channel of fast viewers does not keep to the limits that the operator has given.
            allows_spare: options.scheme() != Scheme::Merge
                || (options.client_rate.is_none() && options.client_buffer.is_none()),
        }
    }
}

/// Whether a sender with this cap admits about this many viewers of each of these titles at once, if they
/// come at random and play at 1x. The titles must be ones that need leases.
pub fn holds(max_rate: BitRate, titles: &[TitlePlan], viewers: f64) -> bool {
    let cost = |title: &TitlePlan| {
        let mut cost = Cost::expected(viewers, title.stream_rate(), title.timeline().duration());
        // What a scheme sends beyond the estimate is measured, and counts too.
        cost.lasting = cost.lasting.max(title.expected_wire_rate(viewers));
        cost
    };
    let cost = titles.iter().map(cost).fold(Cost::default(), |sum, cost| sum + cost);
    cost.lasting <= max_rate * LIMIT && cost.peak() <= max_rate
}

/// How many viewers a sender with this cap admits who share nothing, and each cost `stream`.
pub fn holds_unshared(max_rate: BitRate, stream: BitRate) -> usize {
    ((max_rate * LIMIT / stream) as usize).min(MAX_LEASES)
}

/// How many flows a sender with this cap admits under `unicast` with the default options, each for a
/// title whose rate on the wire is `stream`.
pub fn holds_flows(max_rate: BitRate, stream: BitRate) -> usize {
    let reserve = stream * (1.0 + FlowOptions::default().beta);
    (max_rate * (1.0 - Link::<()>::URGENT_SHARE) / reserve) as usize
}

/// What this much multicast leaves of the cap for unicast.
pub fn unicast_rate(max_rate: BitRate, multicast: BitRate) -> BitRate {
    (max_rate - multicast).max(max_rate * LEAST_UNICAST)
}

/// A scheme's directions for a renewal that has been admitted, with the time to renew put right.
pub fn renew_in_time(renewal: &Renewal, directions: Directions) -> Directions {
    let has_spare = renewal.assumed && renewal.speed > Speed::NORMAL;
    let longest = if has_spare { SPARE_RENEW_MS } else { u32::MAX };
    Directions { renew_in_ms: directions.renew_in_ms.min(longest), ..directions }
}

/// The leases of every title, and what they cost. Rates are on the wire.
///
/// Give it each renewal with [`Self::handle_renewal`] and each end with [`Self::handle_end`], and call
/// [`Self::handle_sample`] once in each [`SAMPLE`].
#[derive(Debug)]
pub struct Admission<Title> {
    max_rate: BitRate,
    audiences: HashMap<Title, Audience>,
    /// The sum over all leases.
    cost: Cost,
    /// How much more has been multicast than was estimated, in bits a second. The estimate is for
    /// `demand` and a constant rate, so this makes up for other schemes and for busy scenes.
    excess_bps: f64,
    sampled: Moment,
}

impl<Title: Copy + Eq + Hash> Admission<Title> {
    /// For a sender with this cap, and no leases.
    pub fn new(max_rate: BitRate) -> Self {
        let (audiences, cost) = (HashMap::new(), Cost::default());
        Self { max_rate, audiences, cost, excess_bps: 0.0, sampled: Moment::ZERO }
    }

    /// What the viewers who hold leases need, and must not be deprived of.
    pub fn committed(&self) -> BitRate {
        self.cost.lasting + self.excess()
    }

    fn excess(&self) -> BitRate {
        BitRate::from_bps(self.excess_bps.max(0.0))
    }

    /// What is left for newcomers who share nothing, when `taken` is spoken for apart from leases.
    pub fn headroom(&self, taken: BitRate) -> BitRate {
        let at_peak = self.max_rate - self.cost.peak() - self.excess();
        (self.max_rate * LIMIT - self.committed()).min(at_peak) - taken
    }

    /// Admits or renews a lease, and lowers its speed to what is allowed. `taken` is what is spoken for
    /// apart from leases. A renewal is never refused, and nor is a new lease that `continues` a viewing.
    pub fn handle_renewal(
        &mut self,
        now: Moment,
        (title, lease): (Title, LeaseId),
        renewal: &mut Renewal,
        TitleCost { stream, shares_openings, allows_spare }: TitleCost,
        taken: BitRate,
    ) -> Result<Advice, NoRoom> {
        let audience = self.audiences.get(&title);
        let old = audience.and_then(|audience| audience.get(lease));
        let mut viewer = Viewer::new(now, renewal, stream, old);
        let mut advice = Advice::default();
        if old.is_none() {
            // A receiver of the first release, which does not say whether it continues, cannot share.
            if shares_openings && renewal.continues == Some(false) && viewer.is_from_start {
                advice.opening_ms = audience.and_then(|audience| audience.opening_to_fetch_ms(now));
                viewer.set_opening(advice.opening_ms);
            }
            viewer.set_gap(now, audience.and_then(|audience| audience.gap_ahead_of(now, &viewer)));
        }
        let others = self.cost - old.map_or(Cost::default(), Viewer::cost);
        let (cost, taken) = (viewer.cost(), taken + self.excess());

        if old.is_none() && renewal.continues != Some(true) {
            let limit = SHARED_LIMIT - (SHARED_LIMIT - LIMIT) * viewer.share();
            let free = self.max_rate * limit - taken - others.lasting;
            if cost.lasting > free {
                return Err(NoRoom::Full(cost.lasting, free));
            } else if taken + (others + cost).peak() > self.max_rate {
                return Err(NoRoom::Busy);
            }
        }
        // One that is at 1x asks for nothing, but is told whether it could have another stream.
        let wanted = cost.undeclared.max(cost.lasting);
        let used = taken + (others + cost).peak() + others.undeclared + others.lead;
        advice.spare = allows_spare && used + wanted <= self.max_rate * SPARE_LIMIT;
        if !advice.spare {
            viewer.drop_undeclared_speed();
        }
        self.cost = others + viewer.cost();
        renewal.speed = viewer.speed();
        self.audiences.entry(title).or_default().insert(lease, viewer);
        Ok(advice)
    }

    /// A lease is over. Whoever shared with it costs more from the next sample on.
    pub fn handle_end(&mut self, (title, lease): (Title, LeaseId)) {
        let viewer = self.audiences.get_mut(&title).and_then(|audience| audience.remove(lease));
        self.cost = self.cost - viewer.as_ref().map_or(Cost::default(), Viewer::cost);
    }

    /// Works out every lease's cost anew. `sent` is the rate at which titles with leases have been
    /// multicast since the last call.
    pub fn handle_sample(&mut self, now: Moment, sent: BitRate) {
        let weight = (now - self.sampled).div_duration_f64(MEMORY).min(1.0);
        let excess_bps = sent.bps() - (self.cost.lasting + self.cost.undeclared).bps();
        self.excess_bps += (excess_bps - self.excess_bps) * weight;
        self.sampled = now;

        self.audiences.retain(|_, audience| !audience.is_empty());
        let costs = self.audiences.values_mut().map(|audience| audience.update(now));
        self.cost = costs.fold(Cost::default(), |sum, cost| sum + cost);
    }
}
