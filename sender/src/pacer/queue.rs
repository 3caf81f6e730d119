//! One pacing queue. Each has a rate limit of its own, since a viewer's port may be little faster than the one title
//! or stream that the viewer receives.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::title::{FrameIndex, PacketSize, SEAL_BYTES};
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::TIMED_PACKETS;

use super::Burst;
use super::token_bucket::{TokenBucket, Unsent};
use crate::calendar::{Slot, TitleKey};
use crate::fec::{FecPlan, HEADERS};

/// A frame that waits to be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueuedFrame {
    frame: FrameIndex,
    channel: Channel,
    /// The number of parity packets that go ahead of the record.
    parity: u8,
    record_len: usize,
    booked: Moment,
    due: Moment,
}

impl QueuedFrame {
    /// `booked` and `due` are as in [`Burst`].
    #[inline]
    pub(crate) fn new(
        fec: &FecPlan,
        frame: FrameIndex,
        channel: Channel,
        booked: Moment,
        due: Moment,
    ) -> Self {
        let record_len = fec.timeline.layout().record_len(frame);
        Self { frame, channel, parity: fec.parity(frame), record_len, booked, due }
    }

    fn packets(&self, size: PacketSize) -> u8 {
        self.parity + size.count(self.record_len)
    }

    /// The size of a range of the frame's packets, with their headers.
    fn wire_bytes(&self, size: PacketSize, packets: Range<u8>) -> u64 {
        let total = usize::from(self.parity) * size.get() + self.record_len;
        (size.span(total, packets.clone()).len() + packets.len() * HEADERS) as u64
    }
}

/// What the queues that have frames need of the total rate.
#[derive(Default)]
pub(super) struct QueuedLoad {
    /// The frames of all layers.
    pub(super) frames: Vec<Unsent>,
    /// The rate to allow for all streams.
    pub(super) streams: BitRate,
    /// The rate of the fastest queue.
    pub(super) fastest: BitRate,
}

/// The frames of all of a title's layers, of one layer, or of one stream. All rates are on the wire.
#[derive(Default)]
pub(super) struct PacingQueue {
    /// In order of deadline, except that a partly sent frame stays first.
    frames: VecDeque<QueuedFrame>,
    /// How many packets of the first frame have been sent.
    sent: u8,
    /// A stream's rate. `None` for layers, whose frames come unevenly.
    pub(super) stream_rate: Option<BitRate>,
    /// The layers' mean rate; zero if it is not known in advance.
    pub(super) mean: BitRate,
    /// Whether the queue holds one layer, so that the title's other layers may burst into a port at the same time.
    pub(super) is_single_layer: bool,
    /// Set when a frame is overdue, and cleared when the deadlines need no more than the catch-up rate.
    catching_up: bool,
    pub(super) bucket: TokenBucket,
}

impl PacingQueue {
    /// Layers are sent at this multiple of their mean rate or more, and so is a stream that is behind. Above 1.43, a
    /// port that the title fills to 70% would overflow.
    const HEADROOM: f64 = 1.25;
    /// While catching up, layers are limited to this multiple of their mean rate.
    const CATCH_UP: f64 = 1.4;
    /// A queue aims to finish frames this long before their deadlines, since the thread may oversleep.
    const MARGIN: Duration = Duration::from_millis(25);
    /// One burst holds this much of a stream. It is short, since a viewer may receive a dozen streams at once.
    const STREAM_BURST: Duration = Duration::from_millis(20);
    /// A single layer's bursts have this many packets or a few more. They are short, but keep together the packets that
    /// a receiver times to measure its port.
    const LAYER_BURST: u8 = TIMED_PACKETS + 1;
    /// Streams are even already and must not be delayed, so the total allows each this multiple of its rate.
    const STREAM_ROOM: f64 = 1.4;
    /// The least that the total allows for streams. With less, slow streams would wait too long for each other.
    const MIN_STREAM_ROOM: BitRate = BitRate::from_bps(1e6);

    pub(super) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub(super) fn push(&mut self, mut frame: QueuedFrame, size: PacketSize) {
        // A stream's frame is booked for when it starts, so its deadline moves by the time that it takes to send.
        if let Some(rate) = self.stream_rate {
            frame.due += rate.time_for(frame.wire_bytes(size, 0..frame.packets(size)));
        }
        let before = self.frames.iter().rposition(|queued| queued.due <= frame.due);
        self.frames.insert(before.map_or(usize::from(self.sent > 0), |place| place + 1), frame);
    }

    /// The earliest deadline in the queue. It is the second frame's if that arrived while the first was being sent.
    pub(super) fn due(&self) -> Moment {
        self.frames.iter().take(2).map(|frame| frame.due).min().unwrap_or(Moment::NEVER)
    }

    /// Sets the rate for the frames that are queued, and adds this queue to `load`. The queue must not be empty.
    pub(super) fn replan(&mut self, now: Moment, size: PacketSize, load: &mut QueuedLoad) {
        // The bucket's depth lets the queue make up some of the time that it spends waiting for other queues.
        let (rate, depth) = if let Some(rate) = self.stream_rate {
            load.streams = (load.streams + rate * Self::STREAM_ROOM).max(Self::MIN_STREAM_ROOM);
            let sending = if self.is_behind(now) { rate * Self::HEADROOM } else { rate };
            (sending, rate.bytes_in(Self::STREAM_BURST / 2))
        } else {
            let first = load.frames.len();
            load.frames.extend(self.frames.iter().enumerate().map(|(place, frame)| {
                let sent = if place == 0 { self.sent } else { 0 };
                (frame.due, frame.wire_bytes(size, sent..frame.packets(size)))
            }));
            let needed = self.bucket.rate_for(now, Self::MARGIN, &load.frames[first..]);
            // After a restart or a suspension, sending the backlog at full speed would only overflow viewers' ports.
            let one_frame = BitRate::of(load.frames[first].1, Slot::LENGTH * 2);
            let limit = (self.mean * Self::CATCH_UP).max(one_frame);
            let is_overdue = self.catching_up || self.due() < now;
            self.catching_up = self.mean > BitRate::ZERO && needed > limit && is_overdue;
            let usual = needed.max(self.mean * Self::HEADROOM);
            let rate = if self.catching_up { limit } else { usual };
            (rate, rate.bytes_in(Self::MARGIN))
        };
        self.bucket.depth = depth.min(Burst::MAX_CREDIT);
        self.bucket.set_rate(now, rate);
        load.fastest = load.fastest.max(rate);
    }

    /// Whether a stream is behind: its first unstarted frame was booked for more than two slots ago.
    fn is_behind(&self, now: Moment) -> bool {
        let unstarted = self.frames.get(usize::from(self.sent > 0));
        unstarted.is_some_and(|frame| frame.booked + Slot::LENGTH * 2 < now)
    }

    /// Takes the next burst. A frame is split into bursts of about equal size. The queue must not be empty.
    pub(super) fn take(&mut self, now: Moment, title: TitleKey, size: PacketSize) -> Burst {
        let queued @ QueuedFrame { frame, channel, booked, due, .. } = self.frames[0];
        let left = queued.packets(size) - self.sent;
        let bursts = if self.is_single_layer {
            (left / Self::LAYER_BURST).max(1)
        } else if let Some(rate) = self.stream_rate {
            let most = rate.bytes_in(Self::STREAM_BURST) / size.get() as u64;
            left.div_ceil(most.clamp(2, Burst::MAX_PACKETS.into()) as u8)
        } else {
            left.div_ceil(Burst::MAX_PACKETS)
        };
        let packets = self.sent..self.sent + left.div_ceil(bursts);
        let last = packets.len() == usize::from(left);
        self.sent = if last { 0 } else { packets.end };
        if last {
            self.frames.pop_front();
        }
        let wire_bytes = queued.wire_bytes(size, packets.clone());
        // The seal is at the start of the record, in the first packet after the parity.
        let seal = if packets.contains(&queued.parity) { SEAL_BYTES } else { 0 };
        let payload_bytes = wire_bytes - (packets.len() * HEADERS + seal) as u64;
        self.bucket.spend(now, wire_bytes);
        Burst { title, frame, channel, packets, last, payload_bytes, wire_bytes, booked, due }
    }
}
