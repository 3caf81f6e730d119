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
/// A chunk that plays later than this only fills a player's buffer.
const SOON: Duration = Duration::from_secs(3);

/// Where a chunk waits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    /// It repairs a broadcast that is being watched.
    Urgent,
    /// It is for an opening, a seek or read-ahead, and plays at this time.
    Due(Moment),
    Flow(FlowKey),
}

/// When a flow's next chunk is within its reserve rate, and within its target.
#[derive(Debug)]
struct Queue<T> {
    chunks: VecDeque<(u64, T)>,
    clocks: [Moment; 2],
}

/// Chunks go in this order: urgent repairs, within their share; flows within their reserve rates;
/// those that play soon, the earliest first; flows within their targets; read-ahead; and then any flow
/// that is waiting, in turn, so that nothing is wasted.
#[derive(Debug)]
pub(crate) struct Link<T> {
    urgent: Queue<T>,
    /// The earliest first.
    dated: VecDeque<(Moment, u64, T)>,
    flows: BTreeMap<FlowKey, Queue<T>>,
    /// The flow that last had a turn at what was spare.
    turn: Option<FlowKey>,
    waiting: usize,
    /// When the last chunk has gone, at the rate as it was last given.
    free_at: Moment,
    rate: BitRate,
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
        let (urgent, dated, flows, turn, waiting, free_at, rate) = Default::default();
        Self { urgent, dated, flows, turn, waiting, free_at, rate }
    }

    pub(crate) fn push(&mut self, class: Class, bytes: u64, token: T) {
        match class {
            Class::Urgent => self.urgent.chunks.push_back((bytes, token)),
            Class::Due(due) => {
                let place = self.dated.partition_point(|(other, ..)| *other <= due);
                self.dated.insert(place, (due, bytes, token));
            }
            Class::Flow(flow) => {
                self.flows.entry(flow).or_default().chunks.push_back((bytes, token))
            }
        }
        self.waiting += 1;
    }

    pub(crate) fn next_wake(&self) -> Moment {
        if self.waiting > 0 { self.free_at } else { Moment::NEVER }
    }

    /// The next chunk that may go.
    pub(crate) fn poll(&mut self, now: Moment, rate: BitRate, book: &mut FlowBook) -> Option<T> {
        // A chunk that began while multicast took nearly everything must not hold the link for seconds.
        if rate != self.rate && now < self.free_at {
            self.free_at = now + (self.free_at - now).mul_f64(self.rate / rate);
        }
        self.rate = rate;
        if now < self.next_wake() {
            return None;
        }
        self.flows.retain(|_, it| {
            !it.chunks.is_empty() || it.clocks.iter().any(|clock| *clock + CREDIT > now)
        });
        // Repairs may have all that is not reserved, before any of it goes to fill buffers.
        let repairs = (rate - book.reserved()).max(rate * Self::URGENT_SHARE);
        let repairing = !self.urgent.chunks.is_empty();
        let class = match repairing && self.urgent.clocks[0] <= now {
            true => Class::Urgent,
            false => self.choose(now, book, repairing)?,
        };
        let (bytes, token) = match class {
            Class::Urgent => self.urgent.take(now, (repairs, repairs))?,
            Class::Due(_) => self.dated.pop_front().map(|(_, bytes, token)| (bytes, token))?,
            Class::Flow(flow) => {
                let (bytes, token) = self.flows.get_mut(&flow)?.take(now, book.rates(flow))?;
                book.count(flow.0, bytes);
                (bytes, token)
            }
        };
        self.waiting -= 1;
        self.free_at = self.free_at.max(now - SLACK) + rate.time_for(bytes);
        Some(token)
    }

    fn choose(&mut self, now: Moment, book: &FlowBook, repairing: bool) -> Option<Class> {
        let is_waiting = |(_, queue): &(&FlowKey, &Queue<T>)| !queue.chunks.is_empty();
        let within = |level: usize| {
            let due =
                self.flows.iter().filter(is_waiting).map(|(flow, it)| (it.clocks[level], *flow));
            let has_rate = |flow| <[BitRate; 2]>::from(book.rates(flow))[level] > BitRate::ZERO;
            let (_, flow) = due.filter(|(clock, flow)| *clock <= now && has_rate(*flow)).min()?;
            Some(Class::Flow(flow))
        };
        let earliest = self.dated.front().map(|(due, ..)| *due);
        within(0)
            .or(repairing.then_some(Class::Urgent))
            .or(earliest.filter(|due| *due < now + SOON).map(Class::Due))
            .or_else(|| within(1))
            .or(earliest.map(Class::Due))
            .or_else(|| {
                let after = self.flows.range((self.turn.map_or(Unbounded, Excluded), Unbounded));
                self.turn = after.chain(&self.flows).find(is_waiting).map(|(flow, _)| *flow);
                self.turn.map(Class::Flow)
            })
    }
}

impl<T> Queue<T> {
    /// Takes the next chunk, and charges it to the reserve rate and the target.
    fn take(&mut self, now: Moment, rates: (BitRate, BitRate)) -> Option<(u64, T)> {
        let (bytes, token) = self.chunks.pop_front()?;
        // What a flow gets beyond a rate is not held against it.
        for (clock, rate) in self.clocks.iter_mut().zip([rates.0, rates.1]) {
            if *clock <= now && rate > BitRate::ZERO {
                *clock =
                    (*clock).max(now - CREDIT) + rate.time_for(bytes).min(Duration::from_secs(10));
            }
        }
        Some((bytes, token))
    }
}
