//! Works out which frame is next due to be fetched, and how many frames go in its request. It changes nothing.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::http::Block;
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::Moment;

use super::read_window::{probe_ends, request_at, window};
use super::{Fetch, rest_of};
use crate::viewer::congestion::Congestion;
use crate::viewer::flow::FlowClaim;
use crate::viewer::frames::Frames;
use crate::viewer::playout::{Conditions, Playout};
use crate::viewer::readers::Readers;
use crate::viewer::storage::Storage;

/// Requests in a flow or through a slow port share one rate, so more than this many would only delay the first.
const MAX_OPEN_SHARING: usize = 2;
/// Frames that fall due this soon after a missing frame go in the same request.
const MERGE: Duration = Duration::from_millis(300);
/// A frame that plays later than this only fills a player's buffer, so its fetch is not urgent.
const URGENT: Duration = Duration::from_secs(3);
/// With less than this fetched ahead of play, a stall is a greater risk than overflowing the port's queue.
const LOW_LEAD: Duration = Duration::from_millis(1500);
const MAX_FETCH_BYTES: usize = 500_000;

/// The parts of a viewer that bring fetches forward or hold them back.
#[derive(Clone, Copy)]
pub(crate) struct FetchLimits<'a> {
    pub(crate) storage: &'a Storage,
    pub(crate) flow: &'a FlowClaim,
    pub(crate) congestion: &'a Congestion,
}

/// A frame that a reader lacks. The least of these is fetched first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MissingFrame {
    /// When to fetch it, or the present if that has passed.
    pub(super) due: Moment,
    /// When it must be fetched, which is later than `due` if it is fetched ahead.
    needed: Moment,
    pub(super) frame: FrameIndex,
    /// The place of its playout among the readers'.
    playout: usize,
}

pub(crate) struct FetchPlanner<'a> {
    frames: &'a Frames,
    timeline: &'a Timeline,
    readers: &'a Readers,
    conditions: Conditions,
    limits: FetchLimits<'a>,
}

impl<'a> FetchPlanner<'a> {
    /// `None` without a timeline, since no deadline is known then.
    pub(crate) fn new(
        frames: &'a Frames,
        readers: &'a Readers,
        limits: FetchLimits<'a>,
    ) -> Option<Self> {
        let conditions = readers.conditions(frames);
        Some(Self { frames, timeline: frames.timeline()?, readers, conditions, limits })
    }

    /// How many fetches may be under way at once.
    pub(crate) fn max_open(&self, now: Moment) -> usize {
        if self.fetches_singly(now) {
            1
        } else if self.limits.flow.admitted().is_some() || self.limits.congestion.is_tight() {
            MAX_OPEN_SHARING
        } else {
            Fetch::MAX_OPEN
        }
    }

    /// Whether to fetch one frame at a time, so as not to overflow a queue that multicast shares. That leaves the port
    /// idle for each round trip, and may not keep up, so it stops when a reader is about to run out.
    fn fetches_singly(&self, now: Moment) -> bool {
        let is_running_out = |playout: &Playout| {
            let is_soon = |frame: &&FrameIndex| {
                playout
                    .deadline(self.timeline.play_time(**frame))
                    .is_none_or(|due| due < now + LOW_LEAD)
            };
            let mut soon = self.timeline.play_order()[playout.scan..].iter().take_while(is_soon);
            soon.any(|frame| {
                playout.frames.contains(frame) && self.frames.map().may_request(*frame)
            })
        };
        self.limits.congestion.shares_queue() && !self.readers.playing().any(is_running_out)
    }

    /// When a frame is to be fetched for a playout.
    fn due(&self, playout: &Playout, frame: FrameIndex) -> Moment {
        let FetchLimits { flow, congestion, .. } = self.limits;
        let play_time = self.timeline.play_time(frame);
        let fetch_at = playout.fetch_at(play_time);
        request_at(playout, frame, play_time, self.conditions)
            .min(flow.fetch_ahead_at(playout, frame, fetch_at, self.frames, self.readers))
            .min(congestion.fetch_ahead_at(fetch_at))
            .max(probe_ends(playout, frame, self.conditions))
    }

    /// The missing frame that falls due first. Each playout's `scan` must be up to date.
    pub(super) fn most_overdue(&self, now: Moment) -> Option<MissingFrame> {
        let first_of = |(place, playout): (usize, &Playout)| {
            let next_to_play = self.timeline.play_order().get(playout.scan).copied();
            // What the reader takes next may come before the scan in play order, as an index at the file's end does.
            let Range { start, end } = window(playout, self.conditions);
            let next_to_read =
                (start.0..end.0).map(FrameIndex).find(|it| self.frames.map().may_request(*it));
            let has_room = |frame: &FrameIndex| {
                self.limits.storage.limit().is_none_or(|limit| frame.0 < start.0 + limit)
            };
            let missing = |frame| MissingFrame {
                due: self.due(playout, frame).max(now),
                needed: playout.fetch_at(self.timeline.play_time(frame)),
                frame,
                playout: place,
            };
            next_to_play.into_iter().chain(next_to_read).filter(has_room).map(missing).min()
        };
        let playouts = self.readers.playouts().iter().enumerate();
        playouts.filter(|(_, playout)| playout.attached).filter_map(first_of).min()
    }

    /// Whether fetching this frame is a sign that multicast does not arrive.
    pub(super) fn is_miss(&self, now: Moment, missing: &MissingFrame) -> bool {
        let playout = &self.readers.playouts()[missing.playout];
        let was_promised = missing.needed <= now && playout.gave_notice_of(missing.needed);
        (was_promised || self.limits.flow.admitted().is_some())
            && self.limits.congestion.excluded().is_empty()
    }

    /// A missing frame, and those after it that go in the same request.
    pub(super) fn run(&self, now: Moment, missing: &MissingFrame) -> Range<FrameIndex> {
        let (first, playout) = (missing.frame, &self.readers.playouts()[missing.playout]);
        let first_time = self.timeline.play_time(first);
        // A request's frames arrive together, so with a busy sender or a slow port a long run makes the first late.
        let mut span = playout.deadline(first_time).map_or(Duration::ZERO, |due| due - now) / 2;
        if self.limits.congestion.excluded().is_empty() {
            span = span.max(MERGE);
        }
        let goes_along = |frame: FrameIndex| {
            playout.frames.contains(&frame)
                && self.timeline.play_time(frame) - first_time <= span
                && self.frames.map().may_request(frame)
                && self.limits.storage.has_room_for(frame, self.readers)
                && rest_of(frame, self.frames).is_none()
                && playout.shared_from(self.timeline.play_time(frame)).is_none_or(|at| at <= now)
                && probe_ends(playout, frame, self.conditions) <= now
                && self.due(playout, frame) <= now + MERGE
        };
        let limit = first.0 + self.max_frames(now, missing);
        let mut end = first.next();
        while end.0 < limit && goes_along(end) {
            end = end.next();
        }
        first..end
    }

    /// The most frames in a request. It ends with the first frame's block, since each block has a URL of its own, and
    /// all requests that are under way must fit the store's queue together.
    fn max_frames(&self, now: Moment, missing: &MissingFrame) -> u32 {
        if self.fetches_singly(now) {
            return 1;
        }
        let layout = self.frames.layout();
        let in_block = Block::of(missing.frame).frames(layout).end.0 - missing.frame.0;
        let in_flow = self.limits.flow.max_request_bytes(missing.needed - now).unwrap_or(u64::MAX);
        let by_size = in_flow.min(MAX_FETCH_BYTES as u64) as usize / layout.frame_bytes();
        in_block.min(by_size.min(self.frames.reassembly().limit() / Fetch::MAX_OPEN) as u32)
    }
}

/// Whether a reader that is past its opening will play this frame within [`URGENT`].
pub(crate) fn is_awaited(
    now: Moment,
    frame: FrameIndex,
    frames: &Frames,
    readers: &Readers,
) -> bool {
    let Some(timeline) = frames.timeline() else { return false };
    let mut under_way = readers.playing().filter(|it| it.planned + Playout::OPENING < now);
    under_way.any(|it| it.deadline(timeline.play_time(frame)).is_some_and(|due| due < now + URGENT))
}
