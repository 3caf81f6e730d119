//! Admission control for leases: decides which viewers fit under the sender's rate cap. No I/O.
//!
//! As a sender fills up, it gives up read-ahead first, then *undeclared* or *spare* speed (what a player might need,
//! but has not reported), and then new viewers. It never drops a viewer that is playing. Unicast read-ahead only gets
//! the rate that is left over anyway, so this module decides on undeclared speed and on new viewers.

#[cfg(test)]
mod tests;
mod viewer_costs;

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use fuzzycast_common::lease::{Advice, Directions, LeaseId, Renewal};
use fuzzycast_common::units::{BitRate, Moment, Speed};
use viewer_costs::{Audience, LeaseCost, Leaseholder};

use crate::flow::{FlowOptions, URGENT_SHARE};
use crate::scheme::{PlanOptions, SchemeDefinition, TitlePlan};

/// The most leases that a sender holds, whatever they cost.
pub const MAX_LEASES: usize = 20_000;
/// How often the multicast rate is to be measured, for [`Admission::handle_sample`].
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
/// Multicast has priority, but unicast keeps this fraction of the cap, so that repairs never stop entirely.
const MIN_UNICAST_SHARE: f64 = 0.01;
/// New viewers that share no multicast are admitted up to this fraction of the cap. The rest is for repairs, seeks,
/// changes of speed and high-bitrate scenes.
const UNSHARED_LIMIT: f64 = 0.9;
/// New viewers that share nearly all of their stream are admitted up to this fraction of the cap.
const SHARED_LIMIT: f64 = 0.95;
/// Undeclared speed is granted up to this fraction of the cap.
const SPARE_LIMIT: f64 = 0.8;
/// The time constant of the moving average of what is multicast beyond the estimate.
const EXCESS_WINDOW: Duration = Duration::from_secs(10);
/// A lease with undeclared speed is renewed this often, so that the speed can soon be taken back.
const SPARE_RENEW_MS: u32 = 1000;

/// Why a new viewer is refused a lease.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaseRefusal {
    /// The viewer's sustained rate (the first field) is more than the free rate (the second).
    #[error("the sender is full: this needs {0}, and {1} is free")]
    Full(BitRate, BitRate),
    /// The viewer fits on average, but not at the busiest moments, such as during its own opening.
    #[error("the sender is full at its busiest moments")]
    Busy,
}

/// What admission needs to know of a title.
#[derive(Clone, Copy, Debug)]
pub struct TitleCost {
    /// The wire rate of one viewer at 1x that shares nothing.
    pub(crate) stream: BitRate,
    /// This field and the next are as in the title's [`SchemeDefinition`].
    shares_openings: bool,
    allows_spare: bool,
}

impl TitleCost {
    /// The cost of a title that is sent by this plan.
    pub fn of(plan: &TitlePlan) -> Self {
        Self::new(plan.stream_rate(), plan.plan_options())
    }

    pub(crate) fn new(stream: BitRate, options: &PlanOptions) -> Self {
        let SchemeDefinition { shares_openings, allows_spare, .. } = *options.definition();
        Self { stream, shares_openings, allows_spare: allows_spare(options) }
    }
}

/// Estimates whether a sender capped at `max_rate` admits `viewers` simultaneous viewers of each title, if they arrive
/// at random and play at 1x. The titles must be ones that need leases.
pub fn can_admit(max_rate: BitRate, titles: &[TitlePlan], viewers: f64) -> bool {
    let costs = titles.iter().map(|title| LeaseCost::expected(title, viewers));
    let cost = costs.fold(LeaseCost::default(), |sum, cost| sum + cost);
    cost.sustained <= max_rate * UNSHARED_LIMIT && cost.peak() <= max_rate
}

/// How many leases a sender capped at `max_rate` admits, if they share nothing and each takes `stream` on the wire.
pub fn max_unshared_leases(max_rate: BitRate, stream: BitRate) -> usize {
    ((max_rate * UNSHARED_LIMIT / stream) as usize).min(MAX_LEASES)
}

/// How many flows of wire rate `stream` a sender capped at `max_rate` admits, under `unicast` with default options.
pub fn max_flows(max_rate: BitRate, stream: BitRate) -> usize {
    let reserve = stream * (1.0 + FlowOptions::default().beta);
    (max_rate * (1.0 - URGENT_SHARE) / reserve) as usize
}

/// The wire rate that unicast may use while multicast takes `multicast`.
pub fn unicast_rate(max_rate: BitRate, multicast: BitRate) -> BitRate {
    (max_rate - multicast).max(max_rate * MIN_UNICAST_SHARE)
}

/// Shortens the time to the next renewal in a scheme's `directions`, if the admitted `renewal` has undeclared speed.
pub fn cap_renewal_time(renewal: &Renewal, directions: Directions) -> Directions {
    let has_spare = renewal.assumed && renewal.speed > Speed::NORMAL;
    let longest = if has_spare { SPARE_RENEW_MS } else { u32::MAX };
    Directions { renew_in_ms: directions.renew_in_ms.min(longest), ..directions }
}

/// The leases of every title, and what they cost. `Key` identifies a title. All rates are wire rates, and `non_lease`
/// is the rate that is committed to other things: always-on titles and flows.
///
/// Give it each renewal with [`Self::handle_renewal`] and each end with [`Self::handle_end`], and call
/// [`Self::handle_sample`] once in each [`SAMPLE_INTERVAL`].
#[derive(Debug)]
pub struct Admission<Key> {
    pub(crate) max_rate: BitRate,
    audiences: HashMap<Key, Audience>,
    /// The sum over all leases.
    cost: LeaseCost,
    /// The moving average of the measured multicast rate less the estimate; it may be negative. The estimate assumes
    /// `demand` and a constant bitrate, so this corrects it for other schemes and for high-bitrate scenes.
    excess_bps: f64,
    sampled_at: Moment,
}

impl<Key: Copy + Eq + Hash> Admission<Key> {
    /// Starts with no leases, under a cap of `max_rate` on all that the sender sends.
    pub fn new(max_rate: BitRate) -> Self {
        Self {
            max_rate,
            audiences: HashMap::new(),
            cost: LeaseCost::default(),
            excess_bps: 0.0,
            sampled_at: Moment::ZERO,
        }
    }

    /// The mean rate that the current leases need, which nothing else may be granted.
    pub fn committed(&self) -> BitRate {
        self.cost.sustained + self.excess()
    }

    fn excess(&self) -> BitRate {
        BitRate::from_bps(self.excess_bps.max(0.0))
    }

    /// The rate that is left for new viewers that share nothing.
    pub fn headroom(&self, non_lease: BitRate) -> BitRate {
        let at_peak = self.max_rate - self.cost.peak() - self.excess();
        (self.max_rate * UNSHARED_LIMIT - self.committed()).min(at_peak) - non_lease
    }

    /// Admits or renews a lease, and lowers the speed in `renewal` to what is allowed. An existing lease is never
    /// refused, and nor is a new one that `continues` a viewing, as after a seek.
    pub fn handle_renewal(
        &mut self,
        now: Moment,
        (title, lease): (Key, LeaseId),
        renewal: &mut Renewal,
        TitleCost { stream, shares_openings, allows_spare }: TitleCost,
        non_lease: BitRate,
    ) -> Result<Advice, LeaseRefusal> {
        let audience = self.audiences.get(&title);
        let old = audience.and_then(|audience| audience.leases.get(&lease));
        let mut viewer = Leaseholder::new(now, renewal, stream, old);
        let mut advice = Advice::default();
        if old.is_none() {
            // A receiver of the first release leaves `continues` unset, and cannot share an opening.
            if shares_openings && renewal.continues == Some(false) && viewer.is_from_start {
                advice.opening_ms = audience.and_then(|audience| audience.opening_to_fetch_ms(now));
                viewer.set_opening(advice.opening_ms);
            }
            viewer.set_gap(now, audience.and_then(|audience| audience.gap_ahead_of(now, &viewer)));
        }
        let others = self.cost - old.map_or(LeaseCost::default(), Leaseholder::cost);
        let cost = viewer.cost();
        let background = non_lease + self.excess();
        let peak = background + (others + cost).peak();

        if old.is_none() && renewal.continues != Some(true) {
            let limit = SHARED_LIMIT - (SHARED_LIMIT - UNSHARED_LIMIT) * viewer.share;
            let free = self.max_rate * limit - background - others.sustained;
            if cost.sustained > free {
                return Err(LeaseRefusal::Full(cost.sustained, free));
            } else if peak > self.max_rate {
                return Err(LeaseRefusal::Busy);
            }
        }
        // A viewer at 1x has no undeclared speed, but is told whether there is room for it to double its rate.
        let wanted = cost.undeclared.max(cost.sustained);
        let used = peak + others.undeclared + others.lead;
        advice.spare = allows_spare && used + wanted <= self.max_rate * SPARE_LIMIT;
        if !advice.spare {
            viewer.speed = viewer.declared;
        }
        self.cost = others + viewer.cost();
        renewal.speed = viewer.speed;
        self.audiences.entry(title).or_default().leases.insert(lease, viewer);
        Ok(advice)
    }

    /// Removes a lease. The viewers that shared multicast with it cost more from the next sample on.
    pub fn handle_end(&mut self, (title, lease): (Key, LeaseId)) {
        let viewer = self.audiences.get_mut(&title).and_then(|it| it.leases.remove(&lease));
        self.cost = self.cost - viewer.as_ref().map_or(LeaseCost::default(), Leaseholder::cost);
    }

    /// Recomputes every lease's cost. `sent` is the multicast rate of the leased titles since the last call.
    pub fn handle_sample(&mut self, now: Moment, sent: BitRate) {
        let weight = (now - self.sampled_at).div_duration_f64(EXCESS_WINDOW).min(1.0);
        let excess_bps = sent.bps() - (self.cost.sustained + self.cost.undeclared).bps();
        self.excess_bps += (excess_bps - self.excess_bps) * weight;
        self.sampled_at = now;

        self.audiences.retain(|_, audience| !audience.leases.is_empty());
        let costs = self.audiences.values_mut().map(|audience| audience.update(now));
        self.cost = costs.fold(LeaseCost::default(), |sum, cost| sum + cost);
    }
}
