//! Turns the frames of each slot into short, evenly spaced bursts, earliest deadline first.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::LayerIndex;
use fuzzycast_common::title::{FrameIndex, PacketSize};
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

use super::TitleKey;
use super::bucket::Bucket;
use super::slot::Slot;

/// A few packets of one frame, to leave back to back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Burst {
    /// The frame's title.
    pub title: TitleKey,
    /// The frame.
    pub frame: FrameIndex,
    /// The layer whose group it goes to.
    pub layer: LayerIndex,
    /// Which packets of the frame's record.
    pub packets: Range<u8>,
    /// Whether they end the record.
    pub last: bool,
    /// Their size on the wire, headers included.
    pub wire_bytes: u64,
    /// The start of the slot that the calendar gave the frame.
    pub booked: Moment,
    /// When the frame's last packet must have left.
    pub due: Moment,
}

impl Burst {
    /// More packets save CPU, but half of a 64 kB switch queue is the most that is safe.
    pub const MAX_PACKETS: u8 = 16;

    /// Whether it ends a frame, and leaving at `now` is past the frame's deadline.
    pub fn is_late(&self, now: Moment) -> bool {
        self.last && now > self.due
    }
}

/// A frame that waits to be sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Job {
    pub(super) frame: FrameIndex,
    pub(super) layer: LayerIndex,
    pub(super) record_len: usize,
    pub(super) booked: Moment,
    pub(super) due: Moment,
}

/// The size on the wire of some packets of a record.
pub(super) fn wire_bytes(size: PacketSize, record_len: usize, packets: Range<u8>) -> u64 {
    let headers = packets.len() * (DataHeader::BYTES + LINK_OVERHEAD);
    (size.span(record_len, packets).len() + headers) as u64
}

/// One title's queue, paced by itself, since a viewer's port may be little faster than the title.
#[derive(Default)]
struct Lane {
    /// By deadline, except that a frame once begun stays first.
    jobs: VecDeque<Job>,
    /// Packets of the first job that have gone.
    sent: u8,
    /// Its mean rate, if that is known ahead.
    mean: BitRate,
    bucket: Bucket,
}

impl Lane {
    /// A lane runs this much faster than its mean unless a deadline asks for more. Past 1.43, a
    /// port that the title fills to 70% would overflow.
    const PACE: f64 = 1.25;

    /// Its earliest deadline, which may be that of the job behind one already begun.
    fn due(&self) -> Moment {
        self.jobs.iter().take(2).map(|job| job.due).min().unwrap_or(Moment::NEVER)
    }

    /// Each job's deadline, and its bytes that have yet to go.
    fn backlog(&self, size: PacketSize) -> impl Iterator<Item = (Moment, u64)> {
        let sent = std::iter::once(self.sent).chain(std::iter::repeat(0));
        let rest = move |job: &Job, sent| {
            wire_bytes(size, job.record_len, sent..size.count(job.record_len))
        };
        self.jobs.iter().zip(sent).map(move |(job, sent)| (job.due, rest(job, sent)))
    }
}

/// The lowest steady rate that pays off a debt and sends each item, in order, by its deadline.
fn rate_needed(now: Moment, debt: u64, backlog: impl Iterator<Item = (Moment, u64)>) -> BitRate {
    /// What is already overdue is spread over this long, to spare the viewers' ports.
    const CATCH_UP: Duration = Duration::from_millis(200);
    let (mut total, mut rate) = (debt, BitRate::ZERO);
    for (due, bytes) in backlog {
        total += bytes;
        rate = rate.max(BitRate::of(total, if due > now { due - now } else { CATCH_UP }));
    }
    rate
}

/// Call [`Self::push`] for a slot's frames, then [`Self::replan`], then [`Self::poll_burst`]
/// whenever [`Self::next_wake`] comes.
pub(super) struct Pacer {
    packet_size: PacketSize,
    max_rate: BitRate,
    /// The sum of the lanes' means.
    mean: BitRate,
    /// Keeps the lanes from all sending at the same instant, and their sum within `max_rate`.
    total: Bucket,
    lanes: Vec<Lane>,
    /// Each lane with a job is in one of these: by when its bucket is ready, or by its deadline.
    resting: BinaryHeap<Reverse<(Moment, TitleKey)>>,
    ready: BinaryHeap<Reverse<(Moment, TitleKey)>>,
    /// Scratch space for planning.
    backlog: Vec<(Moment, u64)>,
}

impl Pacer {
    /// The total runs this much faster than its mean unless deadlines ask for more, which irons
    /// out what the calendar has left uneven.
    const PACE: f64 = 1.008;
    /// The total aims this far ahead of deadlines, since its lanes cannot always use what it offers.
    const AHEAD: Duration = Duration::from_millis(100);

    pub(super) fn new(packet_size: PacketSize, max_rate: BitRate) -> Self {
        let (mean, total, lanes, resting, ready, backlog) = Default::default();
        Self { packet_size, max_rate, mean, total, lanes, resting, ready, backlog }
    }

    /// Gives a title an empty lane, dropping whatever was queued under that key.
    pub(super) fn reset_lane(&mut self, title: TitleKey, mean: BitRate) {
        self.lanes.resize_with(self.lanes.len().max(title.as_usize() + 1), Lane::default);
        self.lanes[title.as_usize()] = Lane { mean, ..Lane::default() };
        self.mean = self.lanes.iter().map(|lane| lane.mean).sum();
        self.resting.retain(|Reverse((_, key))| *key != title);
        self.ready.retain(|Reverse((_, key))| *key != title);
    }

    pub(super) fn push(&mut self, title: TitleKey, job: Job) {
        let lane = &mut self.lanes[title.as_usize()];
        if lane.jobs.is_empty() {
            self.resting.push(Reverse((Moment::ZERO, title)));
        }
        let before = lane.jobs.iter().rposition(|queued| queued.due <= job.due);
        lane.jobs.insert(before.map_or(usize::from(lane.sent > 0), |place| place + 1), job);
    }

    /// Sets every rate anew for what is queued.
    pub(super) fn replan(&mut self, now: Moment) {
        let mut busy = std::mem::take(&mut self.resting).into_vec();
        busy.extend(self.ready.drain());
        self.backlog.clear();
        for Reverse((ready_at, title)) in &mut busy {
            let lane = &mut self.lanes[title.as_usize()];
            let first = self.backlog.len();
            self.backlog.extend(lane.backlog(self.packet_size));
            let needed =
                rate_needed(now, lane.bucket.debt(now), self.backlog[first..].iter().copied());
            lane.bucket.set_rate(now, needed.max(lane.mean * Lane::PACE));
            *ready_at = lane.bucket.ready_at();
        }
        if !busy.is_empty() {
            self.backlog.sort_unstable();
            let early = |due: Moment| {
                if due > now { (due - Self::AHEAD).max(now + Slot::LENGTH) } else { due }
            };
            let needed = rate_needed(
                now,
                self.total.debt(now),
                self.backlog.iter().map(|(due, bytes)| (early(*due), *bytes)),
            );
            self.total.set_rate(now, needed.max(self.mean * Self::PACE).min(self.max_rate));
        }
        self.resting = busy.into();
    }

    pub(super) fn poll_burst(&mut self, now: Moment) -> Option<Burst> {
        if self.total.ready_at() > now {
            return None;
        }
        while let Some(&Reverse((ready_at, title))) = self.resting.peek()
            && ready_at <= now
        {
            self.resting.pop();
            self.ready.push(Reverse((self.lanes[title.as_usize()].due(), title)));
        }
        let Reverse((_, title)) = self.ready.pop()?;
        let lane = &mut self.lanes[title.as_usize()];
        let Job { frame, layer, record_len, booked, due } = lane.jobs[0];

        let left = self.packet_size.count(record_len) - lane.sent;
        let packets = lane.sent..lane.sent + left.div_ceil(left.div_ceil(Burst::MAX_PACKETS));
        let last = packets.len() == left.into();
        lane.sent = if last { 0 } else { packets.end };
        if last {
            lane.jobs.pop_front();
        }

        let wire_bytes = wire_bytes(self.packet_size, record_len, packets.clone());
        lane.bucket.spend(now, wire_bytes);
        self.total.spend(now, wire_bytes);
        if !lane.jobs.is_empty() {
            self.resting.push(Reverse((lane.bucket.ready_at(), title)));
        }
        Some(Burst { title, frame, layer, packets, last, wire_bytes, booked, due })
    }

    pub(super) fn next_wake(&self) -> Moment {
        let lane = match self.resting.peek() {
            _ if !self.ready.is_empty() => Moment::ZERO,
            Some(Reverse((ready_at, _))) => *ready_at,
            None => Moment::NEVER,
        };
        lane.max(self.total.ready_at())
    }
}
