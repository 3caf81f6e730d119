//! One queue of the pacer, with a rate of its own, since a viewer's port may be little faster than
//! what it hears.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::{FrameIndex, PacketSize, SEAL_BYTES};
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::TIMED_PACKETS;

use super::Burst;
use super::token_bucket::TokenBucket;
use crate::calendar::{Slot, TitleKey};
use crate::fec::{FecPlan, HEADERS};

/// A frame that waits to be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Job {
    frame: FrameIndex,
    channel: Channel,
    parity: u8,
    record_len: usize,
    booked: Moment,
    due: Moment,
}

impl Job {
    #[inline]
    pub(crate) fn new(
        fec: &FecPlan,
        frame: FrameIndex,
        channel: Channel,
        booked: Moment,
        due: Moment,
    ) -> Self {
        Self {
            frame,
            channel,
            parity: fec.parity(frame),
            record_len: fec.timeline.layout().record_len(frame),
            booked,
            due,
        }
    }

    fn packets(&self, size: PacketSize) -> u8 {
        self.parity + size.count(self.record_len)
    }

    /// The size of some of its packets, with their headers.
    fn wire_bytes(&self, size: PacketSize, packets: Range<u8>) -> u64 {
        let payload =
            size.span(usize::from(self.parity) * size.get() + self.record_len, packets.clone());
        (payload.len() + packets.len() * HEADERS) as u64
    }
}

/// The lowest steady rate that pays off a debt and sends each item, in order, `ahead` of its deadline.
pub(super) fn rate_needed(
    now: Moment,
    ahead: Duration,
    debt: u64,
    backlog: &[(Moment, u64)],
) -> BitRate {
    /// What is already overdue is spread over this long, to spare the viewers' ports.
    const CATCH_UP: Duration = Duration::from_millis(200);
    let (mut total, mut rate) = (debt, BitRate::ZERO);
    for &(due, bytes) in backlog {
        total += bytes;
        rate = rate.max(BitRate::of(
            total,
            if due > now { (due - ahead - now).max(Slot::LENGTH) } else { CATCH_UP },
        ));
    }
    rate
}

/// How fast a lane goes while no deadline asks for more, on the wire.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pace {
    /// Frames come unevenly, at this mean rate; zero if it is not known ahead.
    Mean(BitRate),
    /// Frames come as a stream of at most this rate.
    Steady(BitRate),
}

impl Default for Pace {
    fn default() -> Self {
        Self::Mean(BitRate::ZERO)
    }
}

#[derive(Default)]
pub(super) struct PacingQueue {
    /// By deadline, except that a frame once begun stays first.
    jobs: VecDeque<Job>,
    /// Packets of the first job that have gone.
    sent: u8,
    pub(super) pace: Pace,
    /// Whether it is one of several layers that may all send a burst into one queue at once.
    pub(super) is_one_of_many: bool,
    /// From when it is overdue until its deadlines ask for no more than a gentle rate.
    catching_up: bool,
    bucket: TokenBucket,
}

impl PacingQueue {
    /// An uneven lane runs this much faster than its mean. Past 1.43, a port that the title fills
    /// to 70% would overflow.
    const HEADROOM: f64 = 1.25;
    /// And this much while it is overdue.
    const CATCH_UP: f64 = 1.4;
    /// A lane aims this far ahead of its deadlines, since a sleep may overrun.
    const AHEAD: Duration = Duration::from_millis(25);
    /// A viewer may hear a dozen streams at once, so each sends only this much of itself at a time.
    const STREAM_BURST: Duration = Duration::from_millis(20);

    /// Layers that are paced apart send bursts of this many packets or a few more, so that the packets
    /// which a receiver times leave together.
    const LAYER_BURST: u8 = TIMED_PACKETS + 1;

    pub(super) fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    pub(super) fn push(&mut self, mut job: Job, size: PacketSize) {
        // A stream's frame is booked for when it starts, and takes a while at the stream's rate.
        if let Pace::Steady(rate) = self.pace {
            job.due += rate.time_for(job.wire_bytes(size, 0..job.packets(size)));
        }
        let before = self.jobs.iter().rposition(|queued| queued.due <= job.due);
        self.jobs.insert(before.map_or(usize::from(self.sent > 0), |place| place + 1), job);
    }

    /// Its earliest deadline, which may be that of the job behind one already begun.
    pub(super) fn due(&self) -> Moment {
        self.jobs.iter().take(2).map(|job| job.due).min().unwrap_or(Moment::NEVER)
    }

    pub(super) fn ready_at(&self) -> Moment {
        self.bucket.ready_at()
    }

    /// See [`TokenBucket::settle`].
    pub(super) fn settle(&mut self, now: Moment, bytes: u64) {
        self.bucket.settle(now, bytes);
    }

    /// Sets and returns its rate for what is queued, and adds each job's deadline and unsent bytes
    /// to `backlog`.
    pub(super) fn replan(
        &mut self,
        now: Moment,
        size: PacketSize,
        backlog: &mut Vec<(Moment, u64)>,
    ) -> BitRate {
        let (first, sent) = (backlog.len(), std::iter::once(self.sent).chain(std::iter::repeat(0)));
        let rest =
            |(job, sent): (&Job, u8)| (job.due, job.wire_bytes(size, sent..job.packets(size)));
        backlog.extend(self.jobs.iter().zip(sent).map(rest));
        let rate = match self.pace {
            Pace::Mean(mean) => {
                let needed =
                    rate_needed(now, Self::AHEAD, self.bucket.debt(now), &backlog[first..]);
                // After a restart or a suspension, a rush would only lose the frames at viewers' ports.
                let gentle =
                    (mean * Self::CATCH_UP).max(BitRate::of(backlog[first].1, Slot::LENGTH * 2));
                self.catching_up = mean > BitRate::ZERO
                    && needed > gentle
                    && (self.catching_up || self.due() < now);
                if self.catching_up { gentle } else { needed.max(mean * Self::HEADROOM) }
            }
            Pace::Steady(rate) if self.is_behind(now) => rate * Self::HEADROOM,
            Pace::Steady(rate) => rate,
        };
        // It makes up some of the time that it waits for other lanes.
        self.bucket.depth = match self.pace {
            Pace::Mean(_) => rate.bytes_in(Self::AHEAD).min(Burst::MAX_CREDIT),
            Pace::Steady(rate) => rate.bytes_in(Self::STREAM_BURST / 2).min(Burst::MAX_CREDIT),
        };
        self.bucket.set_rate(now, rate);
        rate
    }

    /// Whether a stream has lost time: a frame has waited two slots for the one before it.
    fn is_behind(&self, now: Moment) -> bool {
        self.jobs
            .get(usize::from(self.sent > 0))
            .is_some_and(|job| job.booked + Slot::LENGTH * 2 < now)
    }

    /// Takes the next few packets. The lane must not be empty.
    pub(super) fn take(&mut self, now: Moment, title: TitleKey, size: PacketSize) -> Burst {
        let job @ Job { frame, channel, booked, due, .. } = self.jobs[0];
        let most = match self.pace {
            Pace::Mean(_) => Burst::MAX_PACKETS,
            Pace::Steady(rate) => (rate.bytes_in(Self::STREAM_BURST) / size.get() as u64)
                .clamp(2, Burst::MAX_PACKETS.into()) as u8,
        };
        let left = job.packets(size) - self.sent;
        let bursts = match self.is_one_of_many {
            true => (left / Self::LAYER_BURST).max(1),
            false => left.div_ceil(most),
        };
        let packets = self.sent..self.sent + left.div_ceil(bursts);
        let last = packets.len() == usize::from(left);
        self.sent = if last { 0 } else { packets.end };
        if last {
            self.jobs.pop_front();
        }
        let wire_bytes = job.wire_bytes(size, packets.clone());
        let seal = if packets.contains(&job.parity) { SEAL_BYTES } else { 0 };
        let payload_bytes = wire_bytes - (packets.len() * HEADERS + seal) as u64;
        self.bucket.spend(now, wire_bytes);
        Burst { title, frame, channel, packets, last, payload_bytes, wire_bytes, booked, due }
    }
}
