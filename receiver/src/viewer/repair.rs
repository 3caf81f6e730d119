//! What to fetch by unicast: whatever would otherwise be late, and the holes in damaged frames.
//!
//! The same rule starts play at once, bridges a seek, and carries a viewer whom multicast does
//! not reach: all are lines whose deadlines the broadcast does not meet.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::http::Block;
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::Moment;

use super::line::Line;
use super::reassembly::{Partial, Reassembly};
use super::{PacketSet, Viewer};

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

/// Holes have time to spare, so they leave room for what is urgent.
const MAX_OPEN_FOR_HOLES: usize = Fetch::MAX_OPEN - 1;
/// Requests in a flow or through a slow port share one rate, so more would only delay the first.
const MAX_OPEN_SHARING: usize = 2;
/// Missing neighbours that are due this soon after a frame share its request.
const MERGE: Duration = Duration::from_millis(300);
/// A frame that plays later than this only fills a player's buffer.
const URGENT: Duration = Duration::from_secs(3);
/// With less lead than this, a stall is a greater risk than overflowing the port's queue.
const LOW_LEAD: Duration = Duration::from_millis(1500);
/// The most in one fetch.
const MAX_FETCH_BYTES: usize = 500_000;
/// Viewers behind one switch lose the same packets. This spreads their requests.
const MAX_JITTER: Duration = Duration::from_millis(100);
const BACKOFF: Range<Duration> = Duration::from_millis(50)..Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Repair {
    open: usize,
    jitter: Duration,
    /// Frames that a new reader is waiting for.
    hurried: Vec<FrameIndex>,
    backoff: Duration,
    not_before: Moment,
    /// When it last fetched something in the place of multicast, and not for an opening or a skip.
    last_miss: Option<Moment>,
    /// When something next falls due, as of the last look.
    wake: Moment,
}

impl Repair {
    pub(super) fn new() -> Self {
        let (jitter, backoff, not_before, hurried) = Default::default();
        Self { open: 0, jitter, hurried, backoff, not_before, last_miss: None, wake: Moment::NEVER }
    }

    pub(super) fn is_fetching(&self) -> bool {
        self.open > 0
    }

    /// Has the driver poll again at once.
    pub(super) fn wake_now(&mut self) {
        self.wake = Moment::ZERO;
    }

    pub(super) fn hurry(&mut self, frame: FrameIndex) {
        self.hurried.truncate(64);
        self.hurried.push(frame);
    }

    fn holes_due(&self, partial: &Partial) -> Moment {
        partial.heard + Reassembly::SETTLE + self.jitter
    }
}

impl Viewer {
    /// The next thing to fetch. Answer each with [`Self::handle_fetch_end`], after its frames.
    ///
    /// A viewer without a timeline knows no deadlines, and only listens.
    pub fn poll_fetch(&mut self, now: Moment) -> Option<Fetch> {
        self.repair.wake = Moment::NEVER;
        if self.timeline.is_none()
            || self.repair.open >= self.most_open(now)
            || self.awaits_flow()
            || self.awaits_lease()
        {
            return None;
        }
        if now < self.repair.not_before {
            self.repair.wake = self.repair.not_before;
            return None;
        }
        self.follow_readers(now);
        let fetch = self.hurried().or_else(|| self.late(now)).or_else(|| self.holes(now))?;
        self.ledger.set_requested(fetch.frames(), true);
        if self.repair.open == 0 {
            self.hearing.handle_first_fetch(now);
        }
        self.repair.open += 1;
        self.repair.jitter = MAX_JITTER.mul_f32(self.rng.f32());
        Some(fetch)
    }

    /// Whether a reader is about to come to a frame that has not been asked for. One fetch at
    /// a time leaves the port idle for each round trip, and may not keep up with a title of a high rate.
    fn is_running_out(&self, now: Moment) -> bool {
        let Some(timeline) = self.timeline.as_deref() else { return false };
        self.lines.iter().filter(|line| line.attached && !line.download).any(|line| {
            let is_soon = |frame: &&FrameIndex| {
                line.deadline(timeline.play_time(**frame)).is_none_or(|due| due < now + LOW_LEAD)
            };
            let mut soon = timeline.play_order()[line.scan..].iter().take_while(is_soon);
            soon.any(|frame| line.frames.contains(frame) && self.ledger.may_request(*frame))
        })
    }

    /// Whether to fetch one frame at a time, so as not to overflow a queue that multicast shares.
    fn fetches_singly(&self, now: Moment) -> bool {
        self.hearing.shares_queue() && !self.is_running_out(now)
    }

    fn most_open(&self, now: Moment) -> usize {
        if self.fetches_singly(now) {
            1
        } else if self.flow().is_some() || self.hearing.is_tight() {
            MAX_OPEN_SHARING
        } else {
            Fetch::MAX_OPEN
        }
    }

    /// A fetch is over. What it did not bring will be asked for again.
    pub fn handle_fetch_end(&mut self, now: Moment, fetch: &Fetch) {
        let Range { start, end } = fetch.frames();
        self.repair.open -= 1;
        self.ledger.set_requested(start..end, false);
        if (start.0..end.0).any(|frame| self.ledger.wants(FrameIndex(frame))) {
            self.repair.backoff = (self.repair.backoff * 2).clamp(BACKOFF.start, BACKOFF.end);
            self.repair.not_before = now + self.repair.backoff + self.repair.jitter;
            self.locate_lines();
        } else {
            self.repair.backoff = Duration::ZERO;
            if matches!(fetch, Fetch::Frames(_)) {
                let lens = (start.0..end.0).map(|frame| self.layout.frame_len(FrameIndex(frame)));
                self.hearing.handle_fetched(now, lens.sum::<usize>() as u64);
            }
        }
    }

    /// When it last fetched something that multicast could have brought.
    pub(crate) fn last_miss(&self) -> Option<Moment> {
        self.repair.last_miss
    }

    /// When the first reader to come to a fetch's frames plays them.
    pub fn deadline_of(&self, fetch: &Fetch) -> Moment {
        let frame = fetch.frames().start;
        let play_time = self.timeline.as_ref().map(|timeline| timeline.play_time(frame));
        let lines = self.lines.iter().filter(|line| line.attached && line.frames.contains(&frame));
        let deadline =
            |line: &Line| play_time.and_then(|it| line.deadline(it)).unwrap_or(line.planned);
        lines.map(deadline).min().unwrap_or(Moment::NEVER)
    }

    /// Whether a fetch mends a broadcast that is being watched, and so is to go before all else.
    pub(crate) fn is_urgent(&self, now: Moment, fetch: &Fetch) -> bool {
        let play_time = self.timeline.as_ref().map(|it| it.play_time(fetch.frames().start));
        let is_awaited = |line: &Line| {
            let deadline = play_time.and_then(|play_time| line.deadline(play_time));
            line.is_under_way(now) && deadline.is_some_and(|deadline| deadline < now + URGENT)
        };
        let is_watched = self.tally.multicast_bytes > 0 && self.lines.iter().any(is_awaited);
        self.flow().is_none() && (is_watched || matches!(fetch, Fetch::Packets(..)))
    }

    /// When a frame is to be fetched for a line.
    fn fetch_due(&self, line: &Line, frame: FrameIndex, timeline: &Timeline) -> Moment {
        let (play_time, conditions) = (timeline.play_time(frame), self.conditions());
        let ahead = self.work_ahead_at(line, frame, line.fetch_at(play_time));
        line.request_at(frame, play_time, conditions)
            .min(ahead)
            .min(self.slow_port_fetch_at(line, play_time))
            .max(line.probe_ends(frame, conditions))
    }

    /// When to poll again, if nothing happens before.
    pub fn next_wake(&self) -> Moment {
        let lease = self.leasing.as_ref().map_or(Moment::NEVER, |leasing| leasing.next_wake());
        let lease = lease.min(self.hearing.next_wake());
        lease.min(self.repair.wake).min(self.mending.next_wake()).min(self.sight_wake)
    }

    fn hurried(&mut self) -> Option<Fetch> {
        let is_shared =
            |frame: &FrameIndex| frame.0 == 0 && self.lines.iter().any(Line::shares_whole_opening);
        let frame = std::iter::from_fn(|| self.repair.hurried.pop())
            .find(|frame| self.ledger.may_request(*frame) && !is_shared(frame))?;
        Some(self.rest_of(frame).unwrap_or(Fetch::Frames(frame..frame.next())))
    }

    /// The frame that is most overdue on any line, with its neighbours.
    fn late(&mut self, now: Moment) -> Option<Fetch> {
        let timeline = self.timeline.as_deref()?;
        for line in self.lines.iter_mut().filter(|line| line.attached) {
            let rest = &timeline.play_order()[line.scan..];
            let needed =
                |frame: &FrameIndex| line.frames.contains(frame) && self.ledger.may_request(*frame);
            line.scan += rest.iter().position(needed).unwrap_or(rest.len());
        }
        let next = |(place, line): (usize, &Line)| {
            let is_in_reach = |frame: &FrameIndex| {
                self.reach.is_none_or(|reach| frame.0 < line.frames.start.0 + reach)
            };
            let scanned = timeline.play_order().get(line.scan).copied().filter(is_in_reach);
            // What the reader takes next may play before the scan's start, as an index at the end does.
            let window = line.window(self.conditions());
            let awaited = (window.start.0..window.end.0)
                .map(FrameIndex)
                .find(|frame| self.ledger.may_request(*frame))
                .filter(is_in_reach);
            let claim = |frame| {
                let needed = line.fetch_at(timeline.play_time(frame));
                (self.fetch_due(line, frame, timeline).max(now), needed, frame, place)
            };
            scanned.into_iter().chain(awaited).filter(|_| line.attached).map(claim).min()
        };
        let (due, needed, frame, place) = self.lines.iter().enumerate().filter_map(next).min()?;
        if due > now {
            self.repair.wake = due;
            return None;
        }
        let line = &self.lines[place];
        let is_missed = needed <= now && line.gave_notice_of(needed);
        if (is_missed || self.flow().is_some()) && self.hearing.unheard().is_empty() {
            self.repair.last_miss = Some(now);
        }
        let most = self.most_in_request(now, frame);
        let longest = self.longest_run(needed - now).map_or(most, |run| run.min(most));
        // Its frames come together, so from a busy sender or on a slow port a long run would make the first of them late.
        let slack =
            line.deadline(timeline.play_time(frame)).map_or(Duration::ZERO, |due| due - now);
        let may_be_slow = !self.hearing.unheard().is_empty();
        let span = if may_be_slow { slack / 2 } else { (slack / 2).max(MERGE) };
        let joins = |next: &FrameIndex| {
            line.frames.contains(next)
                && timeline.play_time(*next) - timeline.play_time(frame) <= span
                && self.ledger.may_request(*next)
                && self.wants(*next)
                && self.rest_of(*next).is_none()
                && line.shared_from(timeline.play_time(*next)).is_none_or(|at| at <= now)
                && line.probe_ends(*next, self.conditions()) <= now
                && self.fetch_due(line, *next, timeline) <= now + MERGE
        };
        let run = || {
            (frame.0 + 1..frame.0 + longest)
                .map(FrameIndex)
                .take_while(joins)
                .last()
                .unwrap_or(frame)
        };
        Some(self.rest_of(frame).unwrap_or_else(|| Fetch::Frames(frame..run().next())))
    }

    /// The most frames in a fetch that begins with this one. It ends with the frame's block, since
    /// each block is a request of its own, and all that are under way must fit the store's queue.
    fn most_in_request(&self, now: Moment, frame: FrameIndex) -> u32 {
        if self.fetches_singly(now) {
            return 1;
        }
        let in_block = Block::of(frame).frames(self.layout).end.0 - frame.0;
        let by_size = MAX_FETCH_BYTES / self.layout.frame_bytes();
        in_block.min(by_size.min(self.partials.limit() / Fetch::MAX_OPEN) as u32)
    }

    /// A frame that lost packets. It is mended now, whenever it plays, since there is no room to
    /// keep it in pieces until then.
    fn holes(&mut self, now: Moment) -> Option<Fetch> {
        if self.repair.open >= MAX_OPEN_FOR_HOLES || self.keeps_scraps() {
            return None;
        }
        let damaged = self.partials.iter().filter(|(frame, _)| {
            self.ledger.may_request(*frame) && !self.ledger.is_suspect(*frame)
        });
        let (due, frame) =
            damaged.map(|(frame, partial)| (self.repair.holes_due(partial), frame)).min()?;
        if due > now {
            self.repair.wake = self.repair.wake.min(due);
            return None;
        }
        if self.partials.get(frame).is_some_and(|it| self.leaves_to_multicast(now, frame, it)) {
            self.partials.remove(frame);
            return self.holes(now);
        }
        self.rest_of(frame)
    }

    /// The holes in a frame, if part of it is here and can be trusted.
    fn rest_of(&self, frame: FrameIndex) -> Option<Fetch> {
        let partial = self
            .partials
            .get(frame)
            .filter(|_| !self.ledger.is_suspect(frame) && !self.keeps_scraps())?;
        Some(Fetch::Packets(
            frame,
            self.all_packets(frame).without(partial.pieces.packets).merged(),
        ))
    }
}
