//! The flow regulator: releases the chunks of HTTP responses one at a time, at the rate that multicast leaves.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use super::{FlowBook, FlowKey};

/// The fraction of the unicast rate that flows cannot reserve, so that urgent repairs always have it.
pub(crate) const URGENT_SHARE: f64 = 0.05;
/// A flow that was idle may catch up on this much time at its own rate.
const MAX_IDLE_CREDIT: Duration = Duration::from_millis(200);
/// If the caller polls late, the regulator catches up on this much of the delay.
const MAX_OVERSLEEP: Duration = Duration::from_millis(10);
/// A chunk that plays later than this from now is read-ahead: it only fills a player's buffer.
const SOON: Duration = Duration::from_secs(3);
/// The indexes of a flow's two rates in [`ChunkQueue::eligible_at`].
const RESERVE: usize = 0;
const TARGET: usize = 1;

/// Which queue a chunk waits in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ChunkClass {
    /// A repair of lost multicast packets that a player needs soon.
    Urgent,
    /// Part of an opening, a seek or read-ahead, which plays at this time.
    Due(Moment),
    Flow(FlowKey),
}

#[derive(Debug)]
struct ChunkQueue<T> {
    /// Each chunk's size in bytes, and its token.
    chunks: VecDeque<(u64, T)>,
    /// The earliest times at which the next chunk keeps within the reserve rate, and within the target.
    eligible_at: [Moment; 2],
}

/// Queues a token `T` for each chunk, and returns the token when the chunk may be sent. The order of priority is:
/// urgent repairs within their share; flows within their reserves; other repairs; chunks that play soon; flows within
/// their targets; read-ahead; and then any waiting flow, round robin, so that no capacity is wasted.
#[derive(Debug)]
pub(crate) struct Regulator<T> {
    urgent: ChunkQueue<T>,
    /// The deadline, size and token of each [`ChunkClass::Due`] chunk, the earliest first.
    by_deadline: VecDeque<(Moment, u64, T)>,
    flows: BTreeMap<FlowKey, ChunkQueue<T>>,
    /// The flow that the round robin served last.
    cursor: Option<FlowKey>,
    /// The number of chunks in all queues.
    waiting: usize,
    /// When the chunks released so far will have been sent at `rate`, which is the rate given to the last poll.
    free_at: Moment,
    rate: BitRate,
}

impl<T> Regulator<T> {
    pub(crate) fn new() -> Self {
        Self {
            urgent: ChunkQueue::new(),
            by_deadline: VecDeque::new(),
            flows: BTreeMap::new(),
            cursor: None,
            waiting: 0,
            free_at: Moment::ZERO,
            rate: BitRate::ZERO,
        }
    }

    pub(crate) fn push(&mut self, class: ChunkClass, bytes: u64, token: T) {
        match class {
            ChunkClass::Urgent => self.urgent.chunks.push_back((bytes, token)),
            ChunkClass::Due(due) => {
                let place = self.by_deadline.partition_point(|(other, ..)| *other <= due);
                self.by_deadline.insert(place, (due, bytes, token));
            }
            ChunkClass::Flow(flow) => {
                let queue = self.flows.entry(flow).or_insert_with(ChunkQueue::new);
                queue.chunks.push_back((bytes, token));
            }
        }
        self.waiting += 1;
    }

    pub(crate) fn next_wake(&self) -> Moment {
        if self.waiting > 0 { self.free_at } else { Moment::NEVER }
    }

    /// The token of the next chunk, if one may be sent now. `rate` is the current limit on all unicast payloads.
    pub(crate) fn poll(&mut self, now: Moment, rate: BitRate, book: &mut FlowBook) -> Option<T> {
        // Rescale the wait, or a chunk that began while multicast took nearly all the cap would block for seconds.
        if rate != self.rate && now < self.free_at {
            self.free_at = now + (self.free_at - now).mul_f64(self.rate / rate);
        }
        self.rate = rate;
        if now < self.next_wake() {
            return None;
        }
        self.flows.retain(|_, it| {
            !it.chunks.is_empty() || it.eligible_at.iter().any(|at| *at + MAX_IDLE_CREDIT > now)
        });
        // The share of repairs is all that is not reserved, so they come before anything that fills buffers.
        let repair_rate = (rate - book.reserved()).max(rate * URGENT_SHARE);
        let (bytes, token) = match self.choose(now, book)? {
            ChunkClass::Urgent => self.urgent.pop(now, [repair_rate; 2])?,
            ChunkClass::Due(_) => self.by_deadline.pop_front().map(|(_, bytes, it)| (bytes, it))?,
            ChunkClass::Flow(flow) => {
                let (bytes, token) =
                    self.flows.get_mut(&flow)?.pop(now, book.rates(flow).into())?;
                book.count_sent(flow.0, bytes);
                (bytes, token)
            }
        };
        self.waiting -= 1;
        self.free_at = self.free_at.max(now - MAX_OVERSLEEP) + rate.time_for(bytes);
        Some(token)
    }

    /// The queue to serve next, in the order that [`Regulator`] describes.
    fn choose(&mut self, now: Moment, book: &FlowBook) -> Option<ChunkClass> {
        let has_repairs = !self.urgent.chunks.is_empty();
        if has_repairs && self.urgent.eligible_at[RESERVE] <= now {
            return Some(ChunkClass::Urgent);
        }
        let is_waiting = |(_, queue): &(&FlowKey, &ChunkQueue<T>)| !queue.chunks.is_empty();
        // The waiting flow that has been eligible for longest, at its `RESERVE` or its `TARGET` rate.
        let flow_within = |limit: usize| {
            let waiting = self.flows.iter().filter(is_waiting);
            let times = waiting.map(|(flow, queue)| (queue.eligible_at[limit], *flow));
            let has_rate = |flow| <[BitRate; 2]>::from(book.rates(flow))[limit] > BitRate::ZERO;
            let (_, flow) = times.filter(|(at, flow)| *at <= now && has_rate(*flow)).min()?;
            Some(ChunkClass::Flow(flow))
        };
        let earliest = self.by_deadline.front().map(|(due, ..)| *due);
        flow_within(RESERVE)
            .or(has_repairs.then_some(ChunkClass::Urgent))
            .or(earliest.filter(|due| *due < now + SOON).map(ChunkClass::Due))
            .or_else(|| flow_within(TARGET))
            .or(earliest.map(ChunkClass::Due))
            .or_else(|| {
                let rest = self.flows.range((self.cursor.map_or(Unbounded, Excluded), Unbounded));
                self.cursor = rest.chain(&self.flows).find(is_waiting).map(|(flow, _)| *flow);
                self.cursor.map(ChunkClass::Flow)
            })
    }
}

impl<T> ChunkQueue<T> {
    fn new() -> Self {
        Self { chunks: VecDeque::new(), eligible_at: [Moment::ZERO; 2] }
    }

    /// Removes the next chunk, and charges it to `rates`: the reserve rate and the target.
    fn pop(&mut self, now: Moment, rates: [BitRate; 2]) -> Option<(u64, T)> {
        let (bytes, token) = self.chunks.pop_front()?;
        for (eligible_at, rate) in self.eligible_at.iter_mut().zip(rates) {
            // A chunk that goes before it is eligible uses spare capacity, and is not charged to this rate.
            if *eligible_at <= now && rate > BitRate::ZERO {
                let time = rate.time_for(bytes).min(Duration::from_secs(10));
                *eligible_at = (*eligible_at).max(now - MAX_IDLE_CREDIT) + time;
            }
        }
        Some((bytes, token))
    }
}
