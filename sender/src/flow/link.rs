//! The flow regulator: lets chunks through one at a time, at the rate that multicast leaves.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use super::{FlowBook, FlowKey};

/// A flow that was idle may make up this much of its time.
const CREDIT: Duration = Duration::from_millis(200);
/// The link makes up this much of a sleep that overran.
const SLACK: Duration = Duration::from_millis(10);

/// When a flow's next chunk is within its reserve rate, and within its target.
#[derive(Debug)]
struct Queue<T> {
    chunks: VecDeque<(u64, T)>,
    clocks: [Moment; 2],
}

/// Chunks go in this order: urgent repairs, within their share; flows within their reserve rates;
/// flows within their targets; and then whoever is waiting, in turn, so that nothing is wasted.
#[derive(Debug)]
pub(crate) struct Link<T> {
    urgent: Queue<T>,
    flows: BTreeMap<FlowKey, Queue<T>>,
    /// The flow that last had a turn at what was spare.
    turn: Option<FlowKey>,
    waiting: usize,
    free_at: Moment,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), clocks: Default::default() }
    }
}

impl<T> Link<T> {
    /// The part of the link that admission leaves for urgent repairs.
    pub(crate) const URGENT_SHARE: f64 = 0.05;

    pub(crate) fn new() -> Self {
        let (urgent, flows, turn, waiting, free_at) = Default::default();
        Self { urgent, flows, turn, waiting, free_at }
    }

    /// Without a flow, it is an urgent repair.
    pub(crate) fn push(&mut self, flow: Option<FlowKey>, bytes: u64, token: T) {
        let queue = flow.map_or(&mut self.urgent, |flow| self.flows.entry(flow).or_default());
        queue.chunks.push_back((bytes, token));
        self.waiting += 1;
    }

    pub(crate) fn next_wake(&self) -> Moment {
        if self.waiting > 0 { self.free_at } else { Moment::NEVER }
    }

    /// The next chunk that may go.
    pub(crate) fn poll(&mut self, now: Moment, rate: BitRate, book: &mut FlowBook) -> Option<T> {
        if now < self.next_wake() {
            return None;
        }
        self.flows.retain(|_, it| {
            !it.chunks.is_empty() || it.clocks.iter().any(|clock| *clock + CREDIT > now)
        });
        // Repairs may have all that is not reserved, before any of it goes to fill buffers.
        let repairs = (rate - book.reserved()).max(rate * Self::URGENT_SHARE);
        let repairing = !self.urgent.chunks.is_empty();
        let chosen = if repairing && self.urgent.clocks[0] <= now {
            None
        } else {
            self.choose(now, book, repairing)
        };
        let (queue, rates) = match chosen {
            Some(flow) => (self.flows.get_mut(&flow)?, book.rates(flow)),
            None => (&mut self.urgent, (repairs, repairs)),
        };
        let (bytes, token) = queue.chunks.pop_front()?;
        // What a flow gets beyond a rate is not held against it.
        for (clock, rate) in queue.clocks.iter_mut().zip([rates.0, rates.1]) {
            if *clock <= now && rate > BitRate::ZERO {
                *clock =
                    (*clock).max(now - CREDIT) + rate.time_for(bytes).min(Duration::from_secs(10));
            }
        }
        chosen.into_iter().for_each(|(address, _)| book.count(address, bytes));
        self.waiting -= 1;
        self.free_at = self.free_at.max(now - SLACK) + rate.time_for(bytes);
        Some(token)
    }

    fn choose(&mut self, now: Moment, book: &FlowBook, repairing: bool) -> Option<FlowKey> {
        let is_waiting = |(_, queue): &(&FlowKey, &Queue<T>)| !queue.chunks.is_empty();
        let within = |level: usize| {
            let due =
                self.flows.iter().filter(is_waiting).map(|(flow, it)| (it.clocks[level], *flow));
            let has_rate = |flow| <[BitRate; 2]>::from(book.rates(flow))[level] > BitRate::ZERO;
            due.filter(|(clock, flow)| *clock <= now && has_rate(*flow)).min().map(|(_, flow)| flow)
        };
        let reserved = within(0);
        if reserved.is_some() || repairing {
            return reserved;
        }
        within(1).or_else(|| {
            let after = self.flows.range((self.turn.map_or(Unbounded, Excluded), Unbounded));
            self.turn = after.chain(&self.flows).find(is_waiting).map(|(flow, _)| *flow);
            self.turn
        })
    }
}
