//! Admits flows by their reserve rates, and sets their targets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::flow::FLOW_TIME;
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::units::{BitRate, Moment};

use super::optimiser::{self, Limits};
use super::{FlowOptions, Want};

/// No flow is admitted for less, so that a frame takes seconds at most and flows are not endless.
const LEAST_RESERVE: BitRate = BitRate::from_bps(100e3);
/// What an address is taken to want of the swing, if it asks without having been admitted.
const STRAY: BitRate = BitRate::from_bps(50e6);
const MAX_FLOWS: usize = 20_000;
/// One address may be a gateway for a whole building.
const MAX_FLOWS_EACH: usize = 256;

/// A receiver's address, and one of its flows. `None` is all that it asks outside any.
pub type FlowKey = (IpAddr, Option<LeaseId>);

/// Why a claim was refused. A flow that was admitted before keeps what it had.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Full {
    /// The sender's rate is spoken for.
    #[error("the sender is full: this needs {0}, and {1} is free")]
    Sender(BitRate, BitRate),
    /// The viewer's own is.
    #[error("this viewer's link is full: this needs {0}, and {1} is free")]
    Link(BitRate, BitRate),
    /// A limit far above real use.
    #[error("the sender has too many flows")]
    Counter,
}

#[derive(Clone, Copy, Debug, Default)]
struct Flow {
    reserve: BitRate,
    most: BitRate,
    target: BitRate,
    until: Moment,
}

#[derive(Debug, Default)]
struct Bundle {
    flows: BTreeMap<Option<LeaseId>, Flow>,
    /// What the viewer says of its link, and what it was seen to take while it could have had more.
    stated: Option<BitRate>,
    measured: Option<BitRate>,
    /// Since the last optimisation.
    sent_bytes: u64,
}

impl Bundle {
    fn sum(&self, part: impl Fn(&Flow) -> BitRate) -> BitRate {
        self.flows.values().map(part).sum()
    }
}

/// Every unicast flow. Rates count title bytes, without headers.
#[derive(Debug)]
pub struct FlowBook {
    options: FlowOptions,
    bundles: BTreeMap<IpAddr, Bundle>,
    reserved: BitRate,
    count: usize,
    optimised: Moment,
}

impl FlowBook {
    /// One with no flows.
    pub fn new(options: FlowOptions) -> Self {
        let (bundles, reserved, count, optimised) = Default::default();
        Self { options, bundles, reserved, count, optimised }
    }

    /// The sum of the reserve rates.
    pub fn reserved(&self) -> BitRate {
        self.reserved
    }

    /// When the targets were last set.
    pub(crate) fn optimised(&self) -> Moment {
        self.optimised
    }

    /// Admits or renews a flow, within a `capacity` for all reserves, and gives its reserve rate.
    ///
    /// After a seek or a pause a flow may need more. It comes before newcomers, since it may do
    /// without its beta, and loses nothing by being refused.
    pub fn claim(
        &mut self,
        now: Moment,
        (address, id): (IpAddr, LeaseId),
        want: Want,
        link: Option<BitRate>,
        capacity: BitRate,
    ) -> Result<BitRate, Full> {
        let bundle = self.bundles.get(&address);
        let held = bundle.and_then(|bundle| bundle.flows.get(&Some(id))).map(|flow| flow.reserve);
        let (had, beta) = (held.unwrap_or_default(), self.options.service(address).0);
        let free = (capacity - self.reserved).max(BitRate::ZERO);
        let on_link = bundle.map_or(BitRate::ZERO, |bundle| bundle.sum(|flow| flow.reserve));
        let free_on_link =
            link.map_or(BitRate::UNLIMITED, |link| (link - on_link).max(BitRate::ZERO));

        let wanted = want.playing * (1.0 + beta) + want.downloading;
        let wanted = if held.is_none() || wanted > BitRate::ZERO {
            wanted.max(LEAST_RESERVE)
        } else {
            wanted
        };
        let needed = if held.is_some() { want.playing + want.downloading } else { wanted };
        let verdict = if needed > had + free {
            Err(Full::Sender(needed, had + free))
        } else if want.playing + want.downloading > had + free_on_link {
            Err(Full::Link(want.playing + want.downloading, had + free_on_link))
        } else {
            Ok(())
        };
        if held.is_none() {
            verdict?;
            if self.count >= MAX_FLOWS || bundle.is_some_and(|it| it.flows.len() >= MAX_FLOWS_EACH)
            {
                return Err(Full::Counter);
            }
        }
        let reserve = wanted.min(had + free.min(free_on_link));
        let bundle = self.bundles.entry(address).or_default();
        let flow = bundle.flows.entry(Some(id)).or_default();
        *flow = Flow {
            reserve,
            most: want.most,
            target: flow.target.max(reserve),
            until: now + FLOW_TIME,
        };
        (bundle.stated, self.reserved) = (link, self.reserved + reserve - had);
        self.count += usize::from(held.is_none());
        verdict.map(|()| reserve)
    }

    /// Ends a flow.
    pub fn end(&mut self, (address, id): (IpAddr, LeaseId)) {
        if let Some(flow) = self.bundles.get_mut(&address).and_then(|it| it.flows.remove(&Some(id)))
        {
            (self.reserved, self.count) = (self.reserved - flow.reserve, self.count - 1);
        }
    }

    /// The flow that a request belongs to: the one that it names, if that was admitted.
    pub(crate) fn enter(&mut self, now: Moment, (address, id): FlowKey) -> FlowKey {
        let flows = &mut self.bundles.entry(address).or_default().flows;
        if id.is_some() && flows.contains_key(&id) {
            return (address, id);
        }
        flows.entry(None).or_insert(Flow { most: STRAY, ..Flow::default() }).until =
            now + Duration::from_secs(1);
        (address, None)
    }

    /// Notes what a receiver has taken.
    pub(crate) fn count(&mut self, address: IpAddr, bytes: u64) {
        self.bundles.entry(address).and_modify(|bundle| bundle.sent_bytes += bytes);
    }

    /// A flow's reserve rate, and the rate that it is to have until the next optimisation.
    pub fn rates(&self, (address, id): FlowKey) -> (BitRate, BitRate) {
        let flow = self.bundles.get(&address).and_then(|bundle| bundle.flows.get(&id));
        flow.map(|flow| (flow.reserve, flow.target)).unwrap_or_default()
    }

    /// Estimates each channel from what it has taken. Call it just before [`Self::optimise`].
    pub(crate) fn measure(&mut self, now: Moment) {
        for bundle in self.bundles.values_mut() {
            let taken = BitRate::of(std::mem::take(&mut bundle.sent_bytes), now - self.optimised);
            // The estimate doubles until the viewer leaves some of its target unused.
            let is_limit = taken < bundle.sum(|flow| flow.target) * 0.5;
            bundle.measured = if is_limit {
                Some(taken * 2.0)
            } else {
                bundle.measured.map(|it| it.max(taken * 2.0))
            };
        }
    }

    /// Drops the flows that have run out, and sets every target.
    pub fn optimise(&mut self, now: Moment, capacity: BitRate) {
        self.bundles.retain(|_, bundle| {
            bundle.flows.retain(|_, flow| now < flow.until);
            !bundle.flows.is_empty()
        });
        self.reserved = self.bundles.values().map(|bundle| bundle.sum(|flow| flow.reserve)).sum();
        self.count = self.bundles.values().flat_map(|bundle| bundle.flows.keys().flatten()).count();
        self.optimised = now;

        let problem = |(address, bundle): (&IpAddr, &Bundle)| {
            // An estimate never costs a viewer its reserve.
            let measured = bundle
                .measured
                .map(|it| it.max(bundle.sum(|flow| flow.reserve)).max(LEAST_RESERVE));
            let limits =
                |flow: &Flow| Limits { least: flow.reserve.min(flow.most), most: flow.most };
            optimiser::Bundle {
                priority: self.options.service(*address).1,
                channel: bundle
                    .stated
                    .into_iter()
                    .chain(measured)
                    .fold(BitRate::UNLIMITED, BitRate::min),
                flows: bundle.flows.values().map(limits).collect(),
            }
        };
        let targets =
            optimiser::allocate(capacity, &self.bundles.iter().map(problem).collect::<Vec<_>>());
        let flows = self.bundles.values_mut().flat_map(|bundle| bundle.flows.values_mut());
        flows.zip(targets.into_iter().flatten()).for_each(|(flow, target)| flow.target = target);
    }
}
