//! Joins the timestamps of MPEG's streams, which wrap and jump, into one timeline.

use super::builder::MAX_LAG;
use super::{MAX_TRACKS, SampleRole, Timestamp};

const TICKS_PER_SECOND: u32 = 90_000;
/// Timestamps wrap after this many bits, or 26.5 hours.
const STAMP_BITS: u32 = 33;
/// A longer step forwards is a splice, and a shorter one a gap that takes play time. FFmpeg has the same threshold.
pub(super) const MAX_GAP: Timestamp = Timestamp::from_secs(10);
/// A longer step backwards is a splice, and a shorter one reordering.
pub(super) const MAX_STEP_BACK: Timestamp = Timestamp::from_secs(1);

/// A timestamp on MPEG's clock of 90 kHz.
#[derive(Clone, Copy)]
pub(super) struct Ticks(pub(super) u64);

impl Ticks {
    /// How long after `other` this is, the short way round the wrap.
    pub(super) fn since(self, other: Self) -> Timestamp {
        let spare_bits = u64::BITS - STAMP_BITS;
        let ahead = (self.0.wrapping_sub(other.0) << spare_bits) as i64 >> spare_bits;
        Timestamp::from_ticks(ahead, TICKS_PER_SECOND)
    }
}

impl From<Timestamp> for Ticks {
    fn from(time: Timestamp) -> Self {
        Self(time.to_ticks(TICKS_PER_SECOND) as u64)
    }
}

/// The latest timestamp of an audio or video stream (`ticks`), and its place on the timeline (`time`).
#[derive(Clone, Copy)]
struct StreamClock {
    id: usize,
    ticks: Ticks,
    time: Timestamp,
    /// The interval between the stream's last two timestamps, which is taken for a sample's duration.
    step: Timestamp,
}

impl StreamClock {
    /// Where a timestamp falls by this stream's clock.
    fn place(&self, ticks: Ticks) -> Timestamp {
        self.time + ticks.since(self.ticks)
    }
}

/// The clocks of the streams of one file. Streams beyond [`MAX_TRACKS`] are treated like subtitles.
///
/// At a splice, the first stream to jump carries on from where it was on the timeline. The others adopt its clock when
/// they jump in turn, so they stay in step with it.
#[derive(Default)]
pub(super) struct Splicer {
    streams: Vec<StreamClock>,
    /// The latest time of any stream.
    now: Timestamp,
}

impl Splicer {
    /// The place on the timeline and the role of stream `id`'s next timestamp. `None` for subtitles or data whose
    /// timestamp fits no stream's clock.
    pub(super) fn place(
        &mut self,
        id: usize,
        ticks: Ticks,
        role: SampleRole,
    ) -> Option<(Timestamp, SampleRole)> {
        let time = if let Some(index) = self.streams.iter().position(|stream| stream.id == id) {
            let (time, step) = self.follow(&self.streams[index], ticks);
            self.streams[index] = StreamClock { id, ticks, time, step };
            time
        } else if role == SampleRole::Main && self.streams.len() < MAX_TRACKS {
            let time = self.by_any_clock(ticks, Timestamp::MIN).unwrap_or(self.now);
            self.streams.push(StreamClock { id, ticks, time, step: Timestamp::ZERO });
            time
        } else {
            return Some((self.by_any_clock(ticks, Timestamp::MIN)?, SampleRole::Side));
        };
        self.now = self.now.max(time);
        Some((time, SampleRole::Main))
    }

    /// When the last sample is over.
    pub(super) fn end(&self) -> Timestamp {
        self.streams.iter().map(|stream| stream.time + stream.step).fold(self.now, Timestamp::max)
    }

    /// The `time` and `step` that a known stream has after its next timestamp, `ticks`.
    fn follow(&self, stream: &StreamClock, ticks: Ticks) -> (Timestamp, Timestamp) {
        let earliest = (stream.time - MAX_STEP_BACK).max(self.now - MAX_GAP);
        let time = stream.place(ticks);
        if (earliest..=stream.time + MAX_GAP).contains(&time) {
            return (time, (time - stream.time).max(Timestamp::ZERO));
        }
        let was_silent = stream.time < self.now - MAX_LAG;
        let spliced = if was_silent { self.now } else { stream.time + stream.step };
        (self.by_any_clock(ticks, earliest).unwrap_or(spliced), stream.step)
    }

    /// Where `ticks` falls by the first clock that puts it within [`MAX_LAG`] of `now`, and not before `earliest`.
    fn by_any_clock(&self, ticks: Ticks, earliest: Timestamp) -> Option<Timestamp> {
        let near = earliest.max(self.now - MAX_LAG)..=self.now + MAX_LAG;
        self.streams.iter().map(|stream| stream.place(ticks)).find(|time| near.contains(time))
    }
}
