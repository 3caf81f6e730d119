//! Turns the frames of each slot into short, evenly spaced bursts, earliest deadline first.

mod queue;
mod token_bucket;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::{FrameIndex, PacketSize};
use fuzzycast_common::units::{BitRate, Moment};
pub(crate) use queue::Job;
use token_bucket::TokenBucket;

use crate::calendar::{Route, TitleKey};

use queue::{Pace, PacingQueue, rate_needed};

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
    /// Whether they end the record.
    pub last: bool,
    /// Their bytes of the frame and of parity.
    pub payload_bytes: u64,
    /// Their size on the wire, headers included.
    pub wire_bytes: u64,
    /// The start of the slot that the calendar gave the frame.
    pub booked: Moment,
    /// When the frame's last packet must have left.
    pub due: Moment,
}

impl Burst {
    /// More packets save CPU, but half of a 64 kB switch queue is the most that is safe.
    pub(crate) const MAX_PACKETS: u8 = 22;
    /// The most that a bucket saves up. With one burst, which it may go into debt for, that fits
    /// such a queue.
    pub(crate) const MAX_CREDIT: u64 = 28_000;

    /// Whether it ends a frame, and leaving at `now` is past the frame's deadline.
    pub fn is_late(&self, now: Moment) -> bool {
        self.last && now > self.due
    }
}

/// A title's layers share one lane, unless they are paced apart. Each of its streams has another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QueueKey(TitleKey, u8);

impl QueueKey {
    pub(crate) fn shared(title: TitleKey) -> Self {
        Self(title, 0)
    }

    pub(crate) fn of(title: TitleKey, route: Route) -> Self {
        Self(title, if route.is_stream() { route.channel().0 + 1 } else { 0 })
    }
}

/// A lane's place in a heap, the earliest first. As one number, it is compared without a branch.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Turn(Reverse<u128>);

impl Turn {
    fn new(at: Moment, QueueKey(title, lane): QueueKey) -> Self {
        Self(Reverse(u128::from(at.as_nanos()) << 64 | u128::from(title.0) << 8 | u128::from(lane)))
    }

    fn at(&self) -> Moment {
        Moment::from_nanos((self.0.0 >> 64) as u64)
    }

    fn lane(&self) -> QueueKey {
        QueueKey(TitleKey((self.0.0 >> 8) as u16), self.0.0 as u8)
    }
}

#[derive(Default)]
struct PacingQueues(Vec<Vec<PacingQueue>>);

impl PacingQueues {
    /// The lane, made if need be.
    fn get(&mut self, QueueKey(title, lane): QueueKey) -> &mut PacingQueue {
        fn grown<T: Default>(items: &mut Vec<T>, place: usize) -> &mut T {
            if place >= items.len() {
                items.resize_with(place + 1, T::default);
            }
            &mut items[place]
        }
        grown(grown(&mut self.0, title.as_usize()), lane.into())
    }
}

/// Call [`Self::push`] for a slot's frames, then [`Self::replan`], then [`Self::poll_burst`]
/// whenever [`Self::next_wake`] comes.
pub(crate) struct Pacer {
    packet_size: PacketSize,
    max_rate: BitRate,
    /// The sum of the means of the uneven lanes.
    mean: BitRate,
    /// Keeps the lanes from all sending at the same instant, and their sum within `max_rate`.
    total: TokenBucket,
    lanes: PacingQueues,
    /// Each lane with a job is in one of these: by when its bucket is ready, or by its deadline.
    resting: BinaryHeap<Turn>,
    ready: BinaryHeap<Turn>,
    /// How much of a sleep that overran is made up for.
    max_lag: Duration,
    patience: Duration,
    pub(crate) short_bursts: bool,
    /// Whether the whole broadcast may have to pass one viewer's port.
    passes_one_port: bool,
    /// The moment of the last poll, and each burst's lane and size that polls at that moment gave.
    polled: Moment,
    batch: Vec<(QueueKey, u64)>,
    /// Scratch space for planning.
    backlog: Vec<(Moment, u64)>,
}

impl Pacer {
    /// The total runs this much faster than its mean unless deadlines ask for more, which irons
    /// out what the calendar has left uneven.
    const PACE: f64 = 1.008;
    /// Streams are even already, and must not be held back, so the total leaves them room to spare.
    const STREAM_ROOM: f64 = 1.4;
    /// With less room than this, slow streams would wait too long for each other's packets.
    const LEAST_STREAM_ROOM: BitRate = BitRate::from_bps(1e6);
    /// The total aims this far ahead of deadlines, since its lanes cannot always use what it offers.
    const AHEAD: Duration = Duration::from_millis(100);

    /// The total makes up this much of the time in which no lane was ready. More would show in the
    /// busiest second.
    const CREDIT: Duration = Duration::from_millis(2);
    /// The total's part of [`Burst::MAX_CREDIT`] for that. The rest makes up for sleeps that overran.
    const CREDIT_BYTES: u64 = 6_000;
    /// At a gigabit, that rest would not cover even the usual overrun.
    const USUAL_OVERRUN: Duration = Duration::from_micros(100);
    /// What may gather while the driver sleeps on: in all, or else in any one lane.
    const GATHERED_BYTES: u64 = Burst::MAX_CREDIT / 2;
    const GATHERED_IN_A_LANE: u64 = Burst::MAX_CREDIT * 3 / 4;
    const MAX_PATIENCE: Duration = Duration::from_millis(2);
    /// A slower broadcast may have to pass one port whole. A faster one crosses only trunks as fast
    /// as the sender's own link, where nothing queues, so the ports to spare hear one lane each.
    const FASTEST_PORT: BitRate = BitRate::from_bps(1e9);

    pub(crate) fn new(packet_size: PacketSize, max_rate: BitRate) -> Self {
        let (mean, total, lanes, resting, ready, max_lag, backlog) = Default::default();
        let (patience, short_bursts, passes_one_port, polled, batch) = Default::default();
        Self {
            packet_size,
            max_rate,
            mean,
            total,
            lanes,
            resting,
            ready,
            max_lag,
            patience,
            short_bursts,
            passes_one_port,
            polled,
            batch,
            backlog,
        }
    }

    pub(crate) fn patience(&self) -> Duration {
        self.patience
    }

    pub(crate) fn packet_size(&self) -> PacketSize {
        self.packet_size
    }

    pub(crate) fn set_stream_rate(&mut self, lane: QueueKey, rate: BitRate) {
        self.lanes.get(lane).pace = Pace::Steady(rate);
    }

    /// The lane of a layer that is paced by itself, in a title without streams.
    pub(crate) fn layer_lane(&mut self, title: TitleKey, layer: Channel) -> QueueKey {
        let key = QueueKey(title, layer.0 + 1);
        self.lanes.get(key).is_one_of_many = true;
        key
    }

    /// Adds to the mean rate of a title's layers; `change` may be negative.
    pub(crate) fn adjust_mean(&mut self, title: TitleKey, change: BitRate) {
        // What rounding leaves of a rate that has been taken out again is no rate.
        let adjusted = |mean: BitRate| {
            Some(mean + change).filter(|rate| rate.bps() > 1e-3).unwrap_or_default()
        };
        if let Pace::Mean(mean) = &mut self.lanes.get(QueueKey::shared(title)).pace {
            (*mean, self.mean) = (adjusted(*mean), adjusted(self.mean));
        }
    }

    /// Drops a title's lanes, and whatever is queued in them. Its mean must be zero by now.
    pub(crate) fn remove(&mut self, title: TitleKey) {
        self.lanes.0.get_mut(title.as_usize()).map(std::mem::take);
        self.resting.retain(|turn| turn.lane().0 != title);
        self.ready.retain(|turn| turn.lane().0 != title);
    }

    /// The earliest deadline in a lane.
    pub(crate) fn due(&mut self, key: QueueKey) -> Moment {
        self.lanes.get(key).due()
    }

    pub(crate) fn push(&mut self, key: QueueKey, job: Job) {
        let lane = self.lanes.get(key);
        if lane.is_empty() {
            self.resting.push(Turn::new(Moment::ZERO, key));
        }
        lane.push(job, self.packet_size);
    }

    /// Sets every rate anew for what is queued.
    pub(crate) fn replan(&mut self, now: Moment) {
        let mut busy = std::mem::take(&mut self.resting).into_vec();
        busy.extend(self.ready.drain());
        let (mut room, mut fastest) = (BitRate::ZERO, BitRate::ZERO);
        self.backlog.clear();
        for turn in &mut busy {
            let (lane, uneven) = (self.lanes.get(turn.lane()), self.backlog.len());
            fastest = fastest.max(lane.replan(now, self.packet_size, &mut self.backlog));
            *turn = Turn::new(lane.ready_at(), turn.lane());
            if let Pace::Steady(rate) = lane.pace {
                room = (room + rate * Self::STREAM_ROOM).max(Self::LEAST_STREAM_ROOM);
                self.backlog.truncate(uneven);
            }
        }
        if !busy.is_empty() {
            self.backlog.sort_unstable_by_key(|(due, _)| *due);
            let uneven = rate_needed(now, Self::AHEAD, self.total.debt(now), &self.backlog)
                .max(self.mean * Self::PACE);
            let rate = (uneven + room).min(self.max_rate);
            self.total.set_rate(now, rate);
            self.total.depth = rate.bytes_in(Self::CREDIT).min(Self::CREDIT_BYTES);
            self.passes_one_port = self.short_bursts || rate <= Self::FASTEST_PORT;
            let (at_one_port, gathered) = match self.passes_one_port {
                true => (rate, Self::GATHERED_BYTES),
                false => (fastest.min(rate), Self::GATHERED_IN_A_LANE),
            };
            self.patience = at_one_port.time_for(gathered).min(Self::MAX_PATIENCE);
            self.max_lag = at_one_port
                .time_for(Burst::MAX_CREDIT - Self::CREDIT_BYTES)
                .max(self.patience + Self::USUAL_OVERRUN);
        }
        self.resting = busy.into();
    }

    pub(crate) fn poll_burst(&mut self, now: Moment) -> Option<Burst> {
        // The total acts as if it had been woken on time. Lanes never do, which bounds their bursts.
        let on_time = Some(self.next_wake()).filter(|wake| *wake <= now)?.max(now - self.max_lag);
        while let Some(key) = self.resting.peek().filter(|turn| turn.at() <= now).map(Turn::lane) {
            self.resting.pop();
            let lane = self.lanes.get(key);
            match lane.ready_at() {
                later if later > now => self.resting.push(Turn::new(later, key)),
                _ => self.ready.push(Turn::new(lane.due(), key)),
            }
        }
        let key = self.ready.pop()?.lane();
        let lane = self.lanes.get(key);
        let burst = lane.take(now, key.0, self.packet_size);
        self.total.spend(on_time, burst.wire_bytes);
        if !lane.is_empty() {
            self.resting.push(Turn::new(lane.ready_at(), key));
        }
        if std::mem::replace(&mut self.polled, now) != now {
            self.batch.clear();
        }
        self.batch.push((key, burst.wire_bytes));
        Some(burst)
    }

    /// The last batch of bursts has left. If the thread was held up on the way, it has only just,
    /// and the credit earned meanwhile would put a second batch right behind it.
    pub(crate) fn handle_departure(&mut self, now: Moment) {
        if now > self.polled + Self::USUAL_OVERRUN {
            self.batch.sort_unstable();
            let sum = |bursts: &[(QueueKey, u64)]| bursts.iter().map(|(_, bytes)| bytes).sum();
            for bursts in self.batch.chunk_by(|a, b| a.0 == b.0) {
                self.lanes.get(bursts[0].0).settle(now, sum(bursts));
            }
            if self.passes_one_port && !self.batch.is_empty() {
                self.total.settle(now - self.max_lag, sum(&self.batch));
            }
        }
        self.batch.clear();
    }

    pub(crate) fn next_wake(&self) -> Moment {
        let lane = match self.resting.peek() {
            _ if !self.ready.is_empty() => Moment::ZERO,
            Some(turn) => turn.at(),
            None => Moment::NEVER,
        };
        lane.max(self.total.ready_at())
    }
}
