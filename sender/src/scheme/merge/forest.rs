//! Decides which streams run and which merges into which, by the Earliest Reachable Merge Target policy. It knows
//! nothing of the calendar. Times are in seconds, and a `place` is an index in the list of streams.

use std::collections::HashMap;
use std::sync::Arc;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::LeaseId;

use super::schedule::StreamSchedule;

/// The channel of the title's one layer, which is for fast viewers and never has a stream.
pub(super) const FAST_CHANNEL: Channel = Channel(0);
/// The time from a grant until the viewer receives its channels.
pub(super) const JOIN: f64 = 0.2;
/// The time from a change of plan until every viewer has renewed, learnt of it, and joined.
pub(super) const SWITCH: f64 = 1.5;
/// Frames are booked this far ahead, to give the disk time to read them. Bookings are never cancelled.
const HORIZON: f64 = 1.0;
/// The pacer may send a stream's last frame this long after its scheduled time.
const DRAIN: f64 = 0.2;

/// How a later viewer (the paper's *merger*) catches up with an earlier one (the *mergee*).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MergeMethod {
    /// The merger receives the mergee's stream as well as its own, which ends when the two parts meet.
    Snooping,
    /// The merger's one stream runs ahead of play until it is in time for the mergee too, whose stream ends there.
    Skimming,
}

/// How a stream is going to end.
#[derive(Clone, Copy, Debug, PartialEq)]
enum StreamFate {
    /// At the end of the title.
    Open,
    /// Snooping: its viewers also receive this channel, and move to it at `stop`. The target may still change.
    Chasing(Channel),
    /// Skimming: its viewers move to this channel at `stop`. This is final.
    HandingOver(Channel),
    /// As soon as its bookings allow, since no viewer needs it.
    Abandoned,
}

#[derive(Clone, Debug)]
struct MergeStream {
    channel: Channel,
    /// Each frame is sent at this time plus the frame's start in the schedule.
    origin: f64,
    /// The stream sends the frames with ranks in `first..stop`.
    first: usize,
    stop: usize,
    /// The rank of the next frame to book.
    next: usize,
    /// When play time zero is due for the most advanced viewer who relies on the stream.
    zero_due: f64,
    /// When the stream began, or reached its last merge point.
    settled: f64,
    fate: StreamFate,
    members: Vec<LeaseId>,
}

/// A stream ends, or a merger commits to taking over from a mergee at the rank `point`. Streams are given by place.
#[derive(Clone, Copy, Debug)]
enum ForestEvent {
    End(usize),
    Commit { merger: usize, mergee: usize, point: usize },
}

#[derive(Clone, Debug)]
pub(super) struct Forest {
    pub(super) schedule: Arc<StreamSchedule>,
    method: MergeMethod,
    /// In order of origin, so the most advanced is first.
    streams: Vec<MergeStream>,
    /// The channel of each viewer's own stream.
    channel_of: HashMap<LeaseId, Channel>,
    /// When each channel may be used again, which is once its last viewers have left it.
    free_at: [f64; Channel::COUNT as usize],
    next_event: Option<(f64, ForestEvent)>,
    /// The bytes sent by the streams that have ended.
    spent_bytes: f64,
}

impl Forest {
    pub(super) fn new(schedule: StreamSchedule, method: MergeMethod) -> Self {
        let mut free_at = [f64::MIN; Channel::COUNT as usize];
        free_at[FAST_CHANNEL.as_usize()] = f64::INFINITY;
        let (schedule, streams, channel_of) = (Arc::new(schedule), Vec::new(), HashMap::new());
        Self { schedule, method, streams, channel_of, free_at, next_event: None, spent_bytes: 0.0 }
    }

    /// Runs every stream to its end, and returns the bytes that all streams have sent.
    pub(super) fn finish(mut self) -> f64 {
        self.advance(f64::MAX);
        self.spent_bytes
    }

    /// The channels that a viewer is to join; `None` if it has no stream.
    pub(super) fn channels(&self, viewer: LeaseId) -> Option<ChannelSet> {
        let stream = &self.streams[self.place(*self.channel_of.get(&viewer)?)?];
        let target = if let StreamFate::Chasing(it) = stream.fate { Some(it) } else { None };
        Some([stream.channel].into_iter().chain(target).collect())
    }

    /// How far a viewer's stream is behind its successor: zero if the stream is shared already, `None` if it has none.
    pub(super) fn lag(&self, viewer: LeaseId) -> Option<f64> {
        let stream = &self.streams[self.place(*self.channel_of.get(&viewer)?)?];
        if stream.members.len() > 1 {
            return Some(0.0);
        }
        Some(stream.origin - self.streams[self.place(stream.successor()?)?].origin)
    }

    /// Gives a stream to a viewer who needs the frames from the rank `first` on, with play time zero due at `zero_due`.
    /// If every channel is busy the viewer gets none, and fetches by unicast until it asks again.
    pub(super) fn join(&mut self, now: f64, viewer: LeaseId, first: usize, zero_due: f64) {
        let schedule = &self.schedule;
        let Some(first) = schedule.first_in_time(first, now + JOIN - zero_due) else { return };
        let origin = zero_due + schedule.spare(first);
        let can_share = |it: &MergeStream| {
            let in_time = it.origin + schedule.start(first) >= now + JOIN;
            // Skimming cannot hand viewers over between streams this close, so they share one.
            let too_close = self.method == MergeMethod::Skimming && origin - it.origin < SWITCH;
            it.is_open() && it.first <= first && it.origin <= origin && (in_time || too_close)
        };
        let shared = self.streams.iter().rposition(can_share);
        let Some(place) = shared.or_else(|| self.start_stream(now, origin, first)) else { return };
        let stream = &mut self.streams[place];
        let notice = if stream.members.is_empty() { JOIN } else { SWITCH };
        stream.zero_due = stream.zero_due.min(zero_due);
        stream.members.push(viewer);
        self.channel_of.insert(viewer, stream.channel);
        self.retarget(now, place, notice);
        self.replan(now);
    }

    /// Adds a stream without viewers, and returns its place; `None` if no channel is free.
    fn start_stream(&mut self, now: f64, origin: f64, first: usize) -> Option<usize> {
        let free = self.free_at.iter().position(|at| *at <= now)?;
        self.free_at[free] = f64::INFINITY;
        let stream = MergeStream {
            channel: Channel(free as u8),
            origin,
            first,
            stop: self.schedule.len(),
            next: first,
            zero_due: f64::INFINITY,
            settled: origin + self.schedule.start(first),
            fate: StreamFate::Open,
            members: Vec::new(),
        };
        let place = self.streams.partition_point(|it| it.origin <= origin);
        self.streams.insert(place, stream);
        Some(place)
    }

    pub(super) fn leave(&mut self, now: f64, viewer: LeaseId) {
        if let Some(place) = self.channel_of.remove(&viewer).and_then(|it| self.place(it)) {
            self.streams[place].members.retain(|member| *member != viewer);
            if self.streams[place].members.is_empty() {
                self.replan(now);
            }
        }
    }

    /// Calls `book` with the channel, rank and time of each frame that has come within [`HORIZON`].
    pub(super) fn book_ahead(&mut self, now: f64, mut book: impl FnMut(Channel, usize, f64)) {
        for stream in &mut self.streams {
            while stream.next < stream.stop
                && let at = stream.origin + self.schedule.start(stream.next)
                && at < now + HORIZON
            {
                book(stream.channel, stream.next, at);
                stream.next += 1;
            }
        }
    }

    /// Carries out the merges and ends that are due.
    pub(super) fn advance(&mut self, now: f64) {
        while let Some((at, event)) = self.next_event.filter(|(at, _)| *at <= now) {
            match event {
                ForestEvent::End(place) => self.end(at, place),
                ForestEvent::Commit { merger, mergee, point } => {
                    let zero_due = self.streams[mergee].zero_due;
                    let fate = StreamFate::HandingOver(self.streams[merger].channel);
                    self.stop_at(at, mergee, point, fate);
                    let merger = &mut self.streams[merger];
                    merger.zero_due = merger.zero_due.min(zero_due);
                    merger.settled = merger.origin + self.schedule.start(point);
                }
            }
            self.replan(at);
        }
    }

    fn end(&mut self, now: f64, place: usize) {
        let stream = self.streams.remove(place);
        self.spent_bytes += self.schedule.bytes(stream.first..stream.stop);
        self.free_at[stream.channel.as_usize()] = now + SWITCH;
        let successor = stream.successor().and_then(|channel| self.place(channel));
        for member in &stream.members {
            match successor {
                Some(place) => self.channel_of.insert(*member, self.streams[place].channel),
                None => self.channel_of.remove(member),
            };
        }
        // Streams that were to hand their viewers over to this one hand them to its successor instead.
        let handing_over = StreamFate::HandingOver(stream.channel);
        for other in self.streams.iter_mut().filter(|other| other.fate == handing_over) {
            other.fate = stream.fate;
        }
        if let Some(successor) = successor {
            self.streams[successor].members.extend(stream.members);
            // These viewers have received nothing of the successor's own target, so its merge starts again.
            self.retarget(now, successor, SWITCH);
        }
    }

    /// Snooping: makes a stream chase the nearest earlier stream that it can reach before that one ends. Its viewers
    /// will have joined the target `notice` seconds from now.
    fn retarget(&mut self, now: f64, place: usize, notice: f64) {
        let stream = &self.streams[place];
        if self.method != MergeMethod::Snooping || !stream.is_open() {
            return;
        }
        let booked = self.booked(now, place);
        let chase = |target: &MergeStream| {
            let snooped_from = self.schedule.rank_at(now + notice - target.origin);
            let stop = snooped_from.max(target.first).max(booked);
            let in_time = stream.origin + self.schedule.start(stop) <= self.end_of(target);
            (target.is_open() && stop < self.schedule.len() && in_time)
                .then_some((stop, StreamFate::Chasing(target.channel)))
        };
        let nearest = self.streams[..place].iter().rev().find_map(chase);
        let (stop, fate) = nearest.unwrap_or((self.schedule.len(), StreamFate::Open));
        self.stop_at(now, place, stop, fate);
    }

    /// Skimming: when a stream should commit to taking over from the nearest earlier one; `None` if it cannot. Whatever
    /// the mergee sends past the merge point is wasted, so the paper commits early, a third of the way to that point.
    fn commitment(&self, merger: usize) -> Option<(f64, ForestEvent)> {
        let stream = &self.streams[merger];
        if self.method != MergeMethod::Skimming || !stream.is_open() {
            return None;
        }
        let is_mergee = |it: &MergeStream| it.is_open() && it.origin <= stream.origin - SWITCH;
        let mergee = self.streams[..merger].iter().rposition(is_mergee)?;
        let lateness = stream.origin - self.streams[mergee].zero_due;
        let point = self.schedule.merge_point(lateness).max(stream.first);
        if point >= self.schedule.len() {
            return None;
        }
        let merge_at = stream.origin + self.schedule.start(point);
        let commit_at = stream.settled + (merge_at - stream.settled) / 3.0;
        Some((commit_at, ForestEvent::Commit { merger, mergee, point }))
    }

    /// Abandons unneeded streams, retargets those whose targets end too soon, and finds the next event.
    fn replan(&mut self, now: f64) {
        while let Some(place) = self.streams.iter().position(|it| self.should_abandon(it)) {
            self.stop_at(now, place, 0, StreamFate::Abandoned);
        }
        for place in 0..self.streams.len() {
            let stream = &self.streams[place];
            let target = stream.successor().and_then(|channel| self.place(channel));
            if target.is_none_or(|it| self.end_of(&self.streams[it]) < self.end_of(stream)) {
                self.retarget(now, place, SWITCH);
            }
        }
        let drain = if self.method == MergeMethod::Skimming { DRAIN } else { 0.0 };
        // A stream that is abandoned before it starts ends at once, however far off its start was.
        let ends_at = |it: &MergeStream| match it.fate {
            StreamFate::Abandoned if it.stop == it.first => now,
            _ => self.end_of(it) + drain,
        };
        // Reversed so that, of two streams that end together, the chaser ends first.
        let ends = self.streams.iter().enumerate().rev();
        let ends = ends.map(|(place, stream)| (ends_at(stream), ForestEvent::End(place)));
        let events = ends.chain((0..self.streams.len()).filter_map(|it| self.commitment(it)));
        let first = events.min_by(|a, b| a.0.total_cmp(&b.0));
        self.next_event = first.map(|(at, event)| (at.max(now), event));
    }

    fn should_abandon(&self, stream: &MergeStream) -> bool {
        stream.fate != StreamFate::Abandoned
            && stream.members.is_empty()
            && self.streams.iter().all(|other| other.successor() != Some(stream.channel))
    }

    /// Makes a stream stop at the rank `stop`, or as soon after it as its bookings allow.
    fn stop_at(&mut self, now: f64, place: usize, stop: usize, fate: StreamFate) {
        self.streams[place].stop = stop.max(self.booked(now, place));
        self.streams[place].fate = fate;
    }

    /// The rank up to which a stream's frames may have been booked.
    fn booked(&self, now: f64, place: usize) -> usize {
        let MergeStream { origin, first, stop, next, .. } = self.streams[place];
        self.schedule.rank_at(now + HORIZON - origin).clamp(first, stop).max(next)
    }

    fn end_of(&self, stream: &MergeStream) -> f64 {
        stream.origin + self.schedule.start(stream.stop)
    }

    fn place(&self, channel: Channel) -> Option<usize> {
        self.streams.iter().position(|stream| stream.channel == channel)
    }
}

impl MergeStream {
    /// Whether the stream can take on more viewers, and be extended for them.
    fn is_open(&self) -> bool {
        matches!(self.fate, StreamFate::Open | StreamFate::Chasing(_))
    }

    /// The channel that the stream's viewers move to when it ends.
    fn successor(&self) -> Option<Channel> {
        match self.fate {
            StreamFate::Chasing(channel) | StreamFate::HandingOver(channel) => Some(channel),
            StreamFate::Open | StreamFate::Abandoned => None,
        }
    }
}
