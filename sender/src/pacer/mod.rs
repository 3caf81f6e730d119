//! The pacer: turns the frames of each slot into short, evenly spaced bursts, earliest deadline first.
//!
//! A burst must pass two token buckets: that of its pacing queue, and that of the total.

mod queue;
mod token_bucket;
mod total;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::{FrameIndex, PacketSize};
use fuzzycast_common::units::{BitRate, Moment};
pub(crate) use queue::QueuedFrame;
use queue::{PacingQueue, QueuedLoad};
use total::{TotalLimit, USUAL_OVERSLEEP};

use crate::calendar::TitleKey;

/// A few packets of one frame, to leave back to back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Burst {
    /// The frame's title.
    pub title: TitleKey,
    /// The frame.
    pub frame: FrameIndex,
    /// Which of the title's groups it goes to.
    pub channel: Channel,
    /// Which packets: first comes the parity that the frame carries, and then its record.
    pub packets: Range<u8>,
    /// Whether this is the frame's last burst.
    pub last: bool,
    /// The bytes of frame and parity in the packets, without the seal and headers.
    pub payload_bytes: u64,
    /// The packets' size on the wire, headers included.
    pub wire_bytes: u64,
    /// The start of the slot that the calendar gave the frame.
    pub booked: Moment,
    /// When the frame's last packet must have left.
    pub due: Moment,
}

impl Burst {
    /// Longer bursts save CPU, but half of a 64 kB switch queue is the most that is safe.
    pub(crate) const MAX_PACKETS: u8 = 22;
    /// The most credit in a token bucket, in bytes. With the one burst that a bucket may overdraw, it fits in 64 kB.
    const MAX_CREDIT: u64 = 28_000;

    /// Whether this is a frame's last burst, and sending it at `now` misses the frame's deadline.
    pub fn is_late(&self, now: Moment) -> bool {
        self.last && now > self.due
    }
}

/// Names a pacing queue, by its title and its index among the title's queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QueueKey(TitleKey, u8);

impl QueueKey {
    /// The queue that a title's layers share.
    pub(crate) fn shared(title: TitleKey) -> Self {
        Self(title, 0)
    }

    /// The queue of a stream, or of a layer that is paced by itself.
    pub(crate) fn channel(title: TitleKey, channel: Channel) -> Self {
        Self(title, channel.0 + 1)
    }
}

/// A time and a queue, for a heap that yields the earliest first. Packed in one number, they compare without a branch.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct QueueTurn(Reverse<u128>);

impl QueueTurn {
    fn new(at: Moment, QueueKey(title, index): QueueKey) -> Self {
        let key = u128::from(title.0) << 8 | u128::from(index);
        Self(Reverse(u128::from(at.as_nanos()) << 64 | key))
    }

    fn at(&self) -> Moment {
        Moment::from_nanos((self.0.0 >> 64) as u64)
    }

    fn key(&self) -> QueueKey {
        QueueKey(TitleKey((self.0.0 >> 8) as u16), self.0.0 as u8)
    }
}

#[derive(Default)]
struct PacingQueues(Vec<Vec<PacingQueue>>);

impl PacingQueues {
    /// The queue with this key, which is created on first use.
    fn get(&mut self, QueueKey(title, index): QueueKey) -> &mut PacingQueue {
        fn grown<T: Default>(items: &mut Vec<T>, place: usize) -> &mut T {
            if place >= items.len() {
                items.resize_with(place + 1, T::default);
            }
            &mut items[place]
        }
        grown(grown(&mut self.0, title.as_usize()), index.into())
    }
}

/// Call [`Self::push`] for a slot's frames, then [`Self::replan`], then [`Self::poll_burst`] whenever
/// [`Self::next_wake`] comes, and [`Self::handle_departure`] when the polled bursts have been sent.
#[derive(Default)]
pub(crate) struct Pacer {
    packet_size: PacketSize,
    total: TotalLimit,
    queues: PacingQueues,
    /// The queues that have frames but are not in `ready`, by when their buckets allow a burst.
    waiting: BinaryHeap<QueueTurn>,
    /// The queues that have frames and whose buckets allow a burst, by deadline.
    ready: BinaryHeap<QueueTurn>,
    /// When the latest burst was polled.
    polled_at: Moment,
    /// The wire bytes that were charged to each queue at `polled_at`, until their departure is reported.
    charges: Vec<(QueueKey, u64)>,
    /// Scratch space for [`Self::replan`].
    load: QueuedLoad,
}

impl Pacer {
    pub(crate) fn new(packet_size: PacketSize, max_rate: BitRate) -> Self {
        Self { packet_size, total: TotalLimit::new(max_rate), ..Self::default() }
    }

    /// How long past a wake-up time the caller may sleep, so as to send several bursts for one wake-up. Waking up costs
    /// more CPU than sending a burst.
    pub(crate) fn sleep_slack(&self) -> Duration {
        self.total.sleep_slack
    }

    /// Keeps all the bursts of one wake-up within one switch queue's size, even above a gigabit.
    pub(crate) fn keep_bursts_short(&mut self) {
        self.total.short_bursts = true;
    }

    pub(crate) fn set_stream_rate(&mut self, title: TitleKey, channel: Channel, rate: BitRate) {
        self.queues.get(QueueKey::channel(title, channel)).stream_rate = Some(rate);
    }

    /// Sets up the queue of a layer that is paced by itself, and returns its key. The title must have no streams.
    pub(crate) fn layer_queue(&mut self, title: TitleKey, layer: Channel) -> QueueKey {
        let key = QueueKey::channel(title, layer);
        self.queues.get(key).is_single_layer = true;
        key
    }

    /// Adds to the mean rate of a title's layers; `change` may be negative.
    pub(crate) fn adjust_mean(&mut self, title: TitleKey, change: BitRate) {
        for mean in [&mut self.queues.get(QueueKey::shared(title)).mean, &mut self.total.mean] {
            // Once all that was added has been subtracted again, only a rounding error remains. That becomes zero.
            let sum = *mean + change;
            *mean = if sum.bps() > 1e-3 { sum } else { BitRate::ZERO };
        }
    }

    /// Drops a title's queues and their frames. The title's mean rate must already have been adjusted to zero.
    pub(crate) fn remove(&mut self, title: TitleKey) {
        if let Some(queues) = self.queues.0.get_mut(title.as_usize()) {
            *queues = Vec::new();
        }
        self.waiting.retain(|turn| turn.key().0 != title);
        self.ready.retain(|turn| turn.key().0 != title);
    }

    /// The earliest deadline in a queue.
    pub(crate) fn due(&mut self, key: QueueKey) -> Moment {
        self.queues.get(key).due()
    }

    pub(crate) fn push(&mut self, key: QueueKey, frame: QueuedFrame) {
        let queue = self.queues.get(key);
        if queue.is_empty() {
            self.waiting.push(QueueTurn::new(Moment::ZERO, key));
        }
        queue.push(frame, self.packet_size);
    }

    /// Sets the rate of each queue that has frames, and of the total.
    pub(crate) fn replan(&mut self, now: Moment) {
        let mut busy = std::mem::take(&mut self.waiting).into_vec();
        busy.extend(self.ready.drain());
        self.load.frames.clear();
        self.load.streams = BitRate::ZERO;
        self.load.fastest = BitRate::ZERO;
        for turn in &mut busy {
            let queue = self.queues.get(turn.key());
            queue.replan(now, self.packet_size, &mut self.load);
            *turn = QueueTurn::new(queue.bucket.ready_at(), turn.key());
        }
        if !busy.is_empty() {
            self.load.frames.sort_unstable_by_key(|(due, _)| *due);
            self.total.replan(now, &self.load);
        }
        self.waiting = busy.into();
    }

    pub(crate) fn poll_burst(&mut self, now: Moment) -> Option<Burst> {
        let wake = self.next_wake();
        if wake > now {
            return None;
        }
        while let Some(turn) = self.waiting.peek().filter(|turn| turn.at() <= now) {
            let key = turn.key();
            self.waiting.pop();
            let queue = self.queues.get(key);
            match queue.bucket.ready_at() {
                later if later > now => self.waiting.push(QueueTurn::new(later, key)),
                _ => self.ready.push(QueueTurn::new(queue.due(), key)),
            }
        }
        let key = self.ready.pop()?.key();
        let queue = self.queues.get(key);
        let burst = queue.take(now, key.0, self.packet_size);
        self.total.spend(now, wake, burst.wire_bytes);
        if !queue.is_empty() {
            self.waiting.push(QueueTurn::new(queue.bucket.ready_at(), key));
        }
        if self.polled_at != now {
            self.polled_at = now;
            self.charges.clear();
        }
        self.charges.push((key, burst.wire_bytes));
        Some(burst)
    }

    /// The bursts of the latest poll time have been handed to the network. If that took unusually long, as when the
    /// thread was preempted, the buckets lose the credit that accrued meanwhile.
    pub(crate) fn handle_departure(&mut self, now: Moment) {
        if now > self.polled_at + USUAL_OVERSLEEP && !self.charges.is_empty() {
            self.charges.sort_unstable();
            let sum = |charges: &[(QueueKey, u64)]| charges.iter().map(|(_, bytes)| bytes).sum();
            for charges in self.charges.chunk_by(|a, b| a.0 == b.0) {
                self.queues.get(charges[0].0).bucket.handle_late_send(now, sum(charges));
            }
            self.total.handle_late_send(now, sum(&self.charges));
        }
        self.charges.clear();
    }

    /// When both the total and some queue allow a burst.
    pub(crate) fn next_wake(&self) -> Moment {
        let waiting = self.waiting.peek().map_or(Moment::NEVER, QueueTurn::at);
        let queue = if self.ready.is_empty() { waiting } else { Moment::ZERO };
        queue.max(self.total.bucket.ready_at())
    }
}
