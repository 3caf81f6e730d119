//! Joins the timestamps of MPEG's streams, which wrap and jump, into one timeline.

use super::needs::MAX_LAG;
use super::{Role, Timestamp};

const TICKS_PER_SECOND: u32 = 90_000;
/// Timestamps wrap after this many bits, or 26.5 hours.
const STAMP_BITS: u32 = 33;
/// A longer step forwards is a splice, and a shorter one a gap. FFmpeg draws the same line.
pub(super) const MAX_GAP: Timestamp = Timestamp::from_secs(10);
/// A longer step backwards is a splice, and a shorter one reordering.
pub(super) const MAX_STEP_BACK: Timestamp = Timestamp::from_secs(1);
/// Bounds the search for a stream's clock. Further streams count as subtitles do.
const MAX_STREAMS: usize = 256;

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

/// What the start of a PES packet says of it.
pub(super) struct Unit {
    /// The DTS, or else the PTS.
    pub(super) ticks: Ticks,
    pub(super) role: Role,
}

/// The latest timestamp of a stream of sound or pictures, and its place on the timeline.
#[derive(Clone, Copy)]
struct Stream {
    id: usize,
    ticks: Ticks,
    time: Timestamp,
    /// How long its samples last.
    step: Timestamp,
}

impl Stream {
    /// Where a timestamp falls by this stream's clock.
    fn place(&self, ticks: Ticks) -> Timestamp {
        self.time + ticks.since(self.ticks)
    }
}

/// The clocks of the streams of one file.
///
/// The first stream to jump carries on from where it was. The others take up its clock when they
/// jump in turn, so they stay in step with it.
#[derive(Default)]
pub(super) struct Splicer {
    streams: Vec<Stream>,
    /// The latest time of any stream.
    now: Timestamp,
}

impl Splicer {
    /// The time and role of the next unit. `None` for subtitles or data that fit no clock.
    pub(super) fn place(&mut self, id: usize, unit: &Unit) -> Option<(Timestamp, Role)> {
        let index = self.streams.iter().position(|stream| stream.id == id);
        let (time, step) = match index {
            Some(index) => self.follow(&self.streams[index], unit.ticks),
            None if unit.role == Role::Main && self.streams.len() < MAX_STREAMS => {
                (self.by_any_clock(unit.ticks, Timestamp::MIN).unwrap_or(self.now), Timestamp::ZERO)
            }
            None => return Some((self.by_any_clock(unit.ticks, Timestamp::MIN)?, Role::Side)),
        };
        let stream = Stream { id, ticks: unit.ticks, time, step };
        match index {
            Some(index) => self.streams[index] = stream,
            None => self.streams.push(stream),
        }
        self.now = self.now.max(time);
        Some((time, Role::Main))
    }

    /// When the last sample is over.
    pub(super) fn end(&self) -> Timestamp {
        self.streams.iter().map(|stream| stream.time + stream.step).fold(self.now, Timestamp::max)
    }

    /// The time and step of a known stream's next unit.
    fn follow(&self, stream: &Stream, ticks: Ticks) -> (Timestamp, Timestamp) {
        let earliest = (stream.time - MAX_STEP_BACK).max(self.now - MAX_GAP);
        let time = stream.place(ticks);
        if (earliest..=stream.time + MAX_GAP).contains(&time) {
            return (time, (time - stream.time).max(Timestamp::ZERO));
        }
        let was_silent = stream.time < self.now - MAX_LAG;
        let spliced = if was_silent { self.now } else { stream.time + stream.step };
        (self.by_any_clock(ticks, earliest).unwrap_or(spliced), stream.step)
    }

    /// Where a timestamp falls by the first clock that puts it near the present.
    fn by_any_clock(&self, ticks: Ticks, earliest: Timestamp) -> Option<Timestamp> {
        let near = earliest.max(self.now - MAX_LAG)..=self.now + MAX_LAG;
        self.streams.iter().map(|stream| stream.place(ticks)).find(|time| near.contains(time))
    }
}
