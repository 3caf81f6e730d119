//! What to fetch by unicast: whatever would otherwise be late, and the packets that frames have lost.
//!
//! That one rule starts play at once, bridges a seek, and serves a viewer whom multicast does not reach. In each case a
//! playout has deadlines that the broadcast does not meet.

mod planner;
mod read_window;

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;
pub(super) use planner::{FetchLimits, FetchPlanner, is_awaited};

use super::frames::{Frames, PacketSet};
use super::playout::Playout;
use super::readers::Readers;

/// Lost packets have time to spare, so their fetches leave one request free for what is urgent.
const MAX_OPEN_FOR_HOLES: usize = Fetch::MAX_OPEN - 1;
/// Viewers behind one switch lose the same packets. A random delay of up to this much spreads their requests.
const MAX_JITTER: Duration = Duration::from_millis(100);
/// The pause after a failed fetch. It doubles with each failure in a row.
const BACKOFF: Range<Duration> = Duration::from_millis(50)..Duration::from_millis(500);

/// Something to ask the sender for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fetch {
    /// Whole records.
    Frames(Range<FrameIndex>),
    /// The packets that one record lacks.
    Packets(FrameIndex, PacketSet),
}

impl Fetch {
    /// The most that are under way at once.
    pub(crate) const MAX_OPEN: usize = 4;

    /// The frames that it is for.
    pub fn frames(&self) -> Range<FrameIndex> {
        match self {
            Self::Frames(frames) => frames.clone(),
            Self::Packets(frame, _) => *frame..frame.next(),
        }
    }
}

/// The fetches that are under way, and when the next is due.
#[derive(Debug, Default)]
pub(crate) struct Fetches {
    open: usize,
    jitter: Duration,
    /// The first frames of instant starts. They go before all else, the newest first.
    first_frames: Vec<FrameIndex>,
    backoff: Duration,
    not_before: Moment,
    last_miss: Option<Moment>,
    /// When a fetch next falls due, as of the last poll.
    wake: Option<Moment>,
}

impl Fetches {
    pub(super) fn is_fetching(&self) -> bool {
        self.open > 0
    }

    /// When it last fetched a frame that multicast should have brought. An opening or a skip does not count.
    pub(crate) fn last_miss(&self) -> Option<Moment> {
        self.last_miss
    }

    pub(super) fn next_wake(&self) -> Moment {
        self.wake.unwrap_or(Moment::NEVER)
    }

    /// Makes the driver poll again at once.
    pub(super) fn wake_now(&mut self) {
        self.wake = Some(Moment::ZERO);
    }

    pub(super) fn handle_instant_start(&mut self, first_frame: FrameIndex) {
        self.first_frames.truncate(64);
        self.first_frames.push(first_frame);
    }

    /// Whether another fetch may begin, if at most `max_open` may be under way. Each poll begins with this.
    pub(super) fn may_begin(&mut self, now: Moment, max_open: usize) -> bool {
        let has_room = self.open < max_open;
        self.wake = (has_room && now < self.not_before).then_some(self.not_before);
        has_room && now >= self.not_before
    }

    /// Picks the next fetch, and counts it as under way.
    pub(super) fn poll(
        &mut self,
        now: Moment,
        frames: &mut Frames,
        readers: &mut Readers,
        limits: FetchLimits<'_>,
        rng: &mut fastrand::Rng,
    ) -> Option<Fetch> {
        let fetch = self
            .first_frame(frames, readers)
            .or_else(|| self.late_frames(now, frames, readers, limits))
            .or_else(|| self.lost_packets(now, frames, readers, limits))?;
        frames.set_requested(fetch.frames(), true);
        self.open += 1;
        self.jitter = MAX_JITTER.mul_f32(rng.f32());
        Some(fetch)
    }

    /// A fetch is over. Returns whether it brought all of its frames.
    pub(super) fn handle_end(&mut self, now: Moment, fetch: &Fetch, frames: &mut Frames) -> bool {
        let Range { start, end } = fetch.frames();
        self.open -= 1;
        frames.set_requested(start..end, false);
        let has_failed = (start.0..end.0).any(|frame| frames.map().wants(FrameIndex(frame)));
        if has_failed {
            self.backoff = (self.backoff * 2).clamp(BACKOFF.start, BACKOFF.end);
            self.not_before = now + self.backoff + self.jitter;
        } else {
            self.backoff = Duration::ZERO;
        }
        !has_failed
    }

    fn first_frame(&mut self, frames: &Frames, readers: &Readers) -> Option<Fetch> {
        while let Some(frame) = self.first_frames.pop() {
            let is_shared =
                frame.0 == 0 && readers.playouts().iter().any(Playout::shares_whole_opening);
            if frames.map().may_request(frame) && !is_shared {
                return Some(rest_of(frame, frames).unwrap_or(Fetch::Frames(frame..frame.next())));
            }
        }
        None
    }

    /// The frame that is most overdue for any reader, with the frames after it that are nearly due.
    fn late_frames(
        &mut self,
        now: Moment,
        frames: &Frames,
        readers: &mut Readers,
        limits: FetchLimits<'_>,
    ) -> Option<Fetch> {
        let play_order = frames.timeline()?.play_order();
        for playout in readers.playouts_mut().iter_mut().filter(|playout| playout.attached) {
            let rest = &play_order[playout.scan..];
            let is_needed =
                |it: &FrameIndex| playout.frames.contains(it) && frames.map().may_request(*it);
            playout.scan += rest.iter().position(is_needed).unwrap_or(rest.len());
        }
        let planner = FetchPlanner::new(frames, readers, limits)?;
        let next = planner.most_overdue(now)?;
        if next.due > now {
            self.wake = Some(next.due);
            return None;
        }
        if planner.is_miss(now, &next) {
            self.last_miss = Some(now);
        }
        Some(rest_of(next.frame, frames).unwrap_or_else(|| Fetch::Frames(planner.run(now, &next))))
    }

    /// The packets that a frame has lost. They are fetched now, however much later the frame plays, since there is no
    /// memory to keep a partial frame until then.
    fn lost_packets(
        &mut self,
        now: Moment,
        frames: &mut Frames,
        readers: &Readers,
        limits: FetchLimits<'_>,
    ) -> Option<Fetch> {
        while self.open < MAX_OPEN_FOR_HOLES && !frames.stores_partial_frames() {
            let map = frames.map();
            let damaged = frames
                .reassembly()
                .iter()
                .filter(|(it, _)| map.may_request(*it) && !map.is_suspect(*it));
            let (due, frame) =
                damaged.map(|(frame, it)| (it.times_out_at() + self.jitter, frame)).min()?;
            if due > now {
                self.wake = Some(self.next_wake().min(due));
                break;
            }
            if !limits.congestion.leaves_to_multicast(now, frame, frames, readers) {
                return rest_of(frame, frames);
            }
            frames.end_reassembly(frame);
        }
        None
    }
}

/// A fetch of the packets that a frame lacks, if part of the frame is here and can be trusted.
fn rest_of(frame: FrameIndex, frames: &Frames) -> Option<Fetch> {
    let holes = frames.holes(frame)?;
    let is_usable = !frames.map().is_suspect(frame) && !frames.stores_partial_frames();
    is_usable.then(|| Fetch::Packets(frame, holes.merged()))
}
