//! The table of flows: admits them by their reserve rates (section 2.2), and keeps their targets up to date.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::flow::FLOW_TIME;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::units::{BitRate, Moment};

use super::optimiser::{BundleLimits, FlowLimits, allocate};
use super::{FlowOptions, Want};

/// The least reserve of a flow that wants anything, so that a frame takes seconds at most and every flow ends.
const MIN_RESERVE: BitRate = BitRate::from_bps(100e3);
/// The maximum rate that the optimiser assumes for an address's requests outside any admitted flow.
const UNADMITTED_MAX_RATE: BitRate = BitRate::from_bps(50e6);
const MAX_FLOWS: usize = 20_000;
/// Generous, since one address may be a gateway for a whole building.
const MAX_FLOWS_PER_ADDRESS: usize = 256;

/// A receiver's address, and the id of one of its flows. `None` stands for all its requests outside admitted flows.
pub type FlowKey = (IpAddr, Option<LeaseId>);

/// Why a claim was refused. A flow that was admitted before keeps at least the reserve that it had.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Full {
    /// The sender has too little unreserved capacity. The fields are the rate needed and the rate free.
    #[error("the sender is full: this needs {0}, and {1} is free")]
    Sender(BitRate, BitRate),
    /// The viewer's link has too little unreserved capacity. The fields are the rate needed and the rate free.
    #[error("this viewer's link is full: this needs {0}, and {1} is free")]
    Link(BitRate, BitRate),
    /// The number of flows, in all or from one address, is at a limit that is far above real use.
    #[error("the sender has too many flows")]
    Count,
}

#[derive(Clone, Copy, Debug, Default)]
struct Flow {
    reserve: BitRate,
    /// The highest rate that the viewer can use.
    max: BitRate,
    target: BitRate,
    expires: Moment,
}

/// The flows of one address, which share its link (section 4.3).
#[derive(Debug, Default)]
struct Bundle {
    flows: BTreeMap<Option<LeaseId>, Flow>,
    /// The link's speed according to the viewer's last claim.
    stated_link: Option<BitRate>,
    /// The link's speed as estimated from what was sent. `None` until the viewer leaves half of its target unused.
    measured_link: Option<BitRate>,
    /// Bytes sent since the last optimisation.
    sent_bytes: u64,
}

impl Bundle {
    fn reserved(&self) -> BitRate {
        self.flows.values().map(|flow| flow.reserve).sum()
    }

    fn limits(&self, priority: u8) -> BundleLimits {
        // An estimate of the link never costs a viewer its reserve.
        let measured = self.measured_link.map(|rate| rate.max(self.reserved()).max(MIN_RESERVE));
        let estimates = [self.stated_link, measured].into_iter().flatten();
        let link = estimates.fold(BitRate::UNLIMITED, BitRate::min);
        let limits = |flow: &Flow| FlowLimits { min: flow.reserve.min(flow.max), max: flow.max };
        BundleLimits { priority, link, flows: self.flows.values().map(limits).collect() }
    }
}

/// Every unicast flow. Rates count title bytes, without headers.
#[derive(Debug, Default)]
pub struct FlowBook {
    options: FlowOptions,
    bundles: BTreeMap<IpAddr, Bundle>,
    /// Totals over the admitted flows, so that a claim need not visit every bundle. Each optimisation recomputes them.
    reserved: BitRate,
    flow_count: usize,
    pub(crate) optimised_at: Moment,
}

impl FlowBook {
    /// Starts with no flows.
    pub fn new(options: FlowOptions) -> Self {
        Self { options, ..Self::default() }
    }

    /// The sum of the reserve rates.
    pub fn reserved(&self) -> BitRate {
        self.reserved
    }

    /// Admits or renews a flow, and returns its reserve rate. All reserves together must fit `capacity`, and those of
    /// one address must fit `link`, if the viewer states that.
    ///
    /// After a seek or a pause a flow may need more. It has priority over new flows (section 2.3): it need not find
    /// room for its beta, and if it is refused it still gets whatever is free.
    pub fn claim(
        &mut self,
        now: Moment,
        (address, id): (IpAddr, LeaseId),
        want: Want,
        link: Option<BitRate>,
        capacity: BitRate,
    ) -> Result<BitRate, Full> {
        let bundle = self.bundles.get(&address);
        let old = bundle.and_then(|bundle| bundle.flows.get(&Some(id)));
        let is_new = old.is_none();
        let had = old.map_or(BitRate::ZERO, |flow| flow.reserve);
        let free = capacity - self.reserved;
        let reserved_on_link = bundle.map_or(BitRate::ZERO, Bundle::reserved);
        let free_on_link = link.map_or(BitRate::UNLIMITED, |link| link - reserved_on_link);

        let (beta, _) = self.options.beta_and_priority(address);
        let just_in_time = want.playing + want.downloading;
        let mut wanted = want.playing * (1.0 + beta) + want.downloading;
        if is_new || wanted > BitRate::ZERO {
            wanted = wanted.max(MIN_RESERVE);
        }
        let needed = if is_new { wanted } else { just_in_time };
        let verdict = if needed > had + free {
            Err(Full::Sender(needed, had + free))
        } else if just_in_time > had + free_on_link {
            Err(Full::Link(just_in_time, had + free_on_link))
        } else {
            Ok(())
        };
        if is_new {
            verdict?;
            let own_flows = bundle.map_or(0, |bundle| bundle.flows.len());
            if self.flow_count >= MAX_FLOWS || own_flows >= MAX_FLOWS_PER_ADDRESS {
                return Err(Full::Count);
            }
            self.flow_count += 1;
        }
        let reserve = wanted.min(had + free.min(free_on_link));
        let bundle = self.bundles.entry(address).or_default();
        let flow = bundle.flows.entry(Some(id)).or_default();
        let target = flow.target.max(reserve);
        *flow = Flow { reserve, max: want.most, target, expires: now + FLOW_TIME };
        bundle.stated_link = link;
        self.reserved = self.reserved + reserve - had;
        verdict.map(|()| reserve)
    }

    /// Ends a flow, and frees its reserve.
    pub fn end(&mut self, (address, id): (IpAddr, LeaseId)) {
        let Some(bundle) = self.bundles.get_mut(&address) else { return };
        let Some(flow) = bundle.flows.remove(&Some(id)) else { return };
        self.reserved = self.reserved - flow.reserve;
        self.flow_count -= 1;
    }

    /// The flow to charge a request to: the one that it names, if that was admitted. Otherwise it is the address's
    /// `None` flow, which has no reserve and lasts for a second after its last use.
    pub(crate) fn resolve(&mut self, now: Moment, (address, id): FlowKey) -> FlowKey {
        let flows = &mut self.bundles.entry(address).or_default().flows;
        if id.is_some() && flows.contains_key(&id) {
            return (address, id);
        }
        let unadmitted = Flow { max: UNADMITTED_MAX_RATE, ..Flow::default() };
        flows.entry(None).or_insert(unadmitted).expires = now + Duration::from_secs(1);
        (address, None)
    }

    pub(crate) fn count_sent(&mut self, address: IpAddr, bytes: u64) {
        self.bundles.entry(address).and_modify(|bundle| bundle.sent_bytes += bytes);
    }

    /// A flow's reserve rate, and its target until the next optimisation. Both are zero for an unknown flow.
    pub fn rates(&self, (address, id): FlowKey) -> (BitRate, BitRate) {
        let flow = self.bundles.get(&address).and_then(|bundle| bundle.flows.get(&id));
        flow.map(|flow| (flow.reserve, flow.target)).unwrap_or_default()
    }

    /// Estimates each address's link speed from what was sent to it. Call it just before [`Self::optimise`].
    pub(crate) fn measure_links(&mut self, now: Moment) {
        for bundle in self.bundles.values_mut() {
            let sent = BitRate::of(std::mem::take(&mut bundle.sent_bytes), now - self.optimised_at);
            let target: BitRate = bundle.flows.values().map(|flow| flow.target).sum();
            // The estimate is twice the rate sent, so it keeps doubling until the viewer takes under half its target.
            if sent < target * 0.5 {
                bundle.measured_link = Some(sent * 2.0);
            } else if let Some(measured) = &mut bundle.measured_link {
                *measured = measured.max(sent * 2.0);
            }
        }
    }

    /// Drops the flows that have expired, and shares `capacity` among the rest by setting their targets.
    pub fn optimise(&mut self, now: Moment, capacity: BitRate) {
        self.bundles.retain(|_, bundle| {
            bundle.flows.retain(|_, flow| now < flow.expires);
            !bundle.flows.is_empty()
        });
        self.reserved = self.bundles.values().map(Bundle::reserved).sum();
        self.flow_count = self.bundles.values().flat_map(|it| it.flows.keys().flatten()).count();
        self.optimised_at = now;

        let priority = |address: &IpAddr| self.options.beta_and_priority(*address).1;
        let limits = self.bundles.iter().map(|(address, bundle)| bundle.limits(priority(address)));
        let targets = allocate(capacity, &limits.collect::<Vec<_>>());
        let flows = self.bundles.values_mut().flat_map(|bundle| bundle.flows.values_mut());
        for (flow, target) in flows.zip(targets.into_iter().flatten()) {
            flow.target = target;
        }
    }
}
