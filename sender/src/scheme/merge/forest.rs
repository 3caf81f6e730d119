//! Which streams run, and which merges into which: the Earliest Reachable Merge Target policy.
//! It deals in whole streams and seconds, and knows nothing of the calendar.

use std::collections::HashMap;
use std::sync::Arc;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::LeaseId;

use super::delivery::Delivery;

/// The channel of the title's one layer, which is for fast viewers and never has a stream.
pub(super) const FAST_CHANNEL: Channel = Channel(0);
/// From a grant until the viewer hears its channels.
pub(super) const JOIN: f64 = 0.2;
/// From a change of plan until every viewer has renewed, been told, and joined.
pub(super) const SWITCH: f64 = 1.5;
/// Frames are booked this far ahead, for the disk's sake, and not taken back.
pub(super) const HORIZON: f64 = 1.0;
/// A stream's last frame may leave this long after its time.
const DRAIN: f64 = 0.2;

/// How a later viewer catches an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    /// It hears the earlier stream as well as its own, which ends when the two parts meet.
    Snooping,
    /// VBR Bandwidth Skimming. Its one stream runs ahead of play until it is on time for the
    /// earlier viewer too, whose stream ends there.
    Skimming,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    /// It runs to the end of the title.
    Open,
    /// Snooping: its viewers hear that stream too, and move to it at `stop`. It may yet change.
    Chasing(Channel),
    /// Skimming: at `stop` its viewers move to that stream. This is final.
    Yielding(Channel),
    /// Nobody needs it.
    Abandoned,
}

#[derive(Debug)]
pub(super) struct Stream {
    pub(super) channel: Channel,
    /// It sends each frame at this time plus the frame's start in the schedule.
    pub(super) origin: f64,
    /// It sends the frames with ranks from `first` up to `stop`.
    first: usize,
    pub(super) stop: usize,
    /// The next frame to book.
    pub(super) next: usize,
    /// When play time zero is due for the most advanced viewer who counts on it.
    line: f64,
    /// When it began, or reached its last merge point.
    settled: f64,
    fate: Fate,
    members: Vec<LeaseId>,
}

#[derive(Clone, Copy, Debug)]
enum Event {
    End(usize),
    Commit { merger: usize, mergee: usize, point: usize },
}

pub(super) struct Forest {
    delivery: Arc<Delivery>,
    method: Method,
    /// By origin, the most advanced first.
    pub(super) streams: Vec<Stream>,
    seats: HashMap<LeaseId, Channel>,
    /// When each channel may be used again: once its last viewers have left it.
    free_at: [f64; Channel::COUNT as usize],
    next_event: Option<(f64, Event)>,
    /// Sent by the streams that have ended.
    pub(super) spent_bytes: f64,
}

impl Forest {
    pub(super) fn new(delivery: Arc<Delivery>, method: Method) -> Self {
        let (streams, seats, next_event, spent_bytes) = Default::default();
        let mut free_at = [f64::MIN; Channel::COUNT as usize];
        free_at[FAST_CHANNEL.as_usize()] = f64::INFINITY;
        Self { delivery, method, streams, seats, free_at, next_event, spent_bytes }
    }

    /// The channels that a viewer is to hear; `None` if it has no stream.
    pub(super) fn channels(&self, viewer: LeaseId) -> Option<ChannelSet> {
        let stream = &self.streams[self.place(*self.seats.get(&viewer)?)?];
        let target = if let Fate::Chasing(target) = stream.fate { Some(target) } else { None };
        Some([stream.channel].into_iter().chain(target).collect())
    }

    /// How far a viewer's stream is behind one that it shares, or will.
    pub(super) fn lag(&self, viewer: LeaseId) -> Option<f64> {
        let stream = &self.streams[self.place(*self.seats.get(&viewer)?)?];
        if stream.members.len() > 1 {
            Some(0.0)
        } else {
            Some(stream.origin - self.streams[self.place(stream.heir()?)?].origin)
        }
    }

    /// Seats a viewer who needs the frames from rank `first`, with play time zero due at `line`.
    /// If every channel is busy it gets no seat, and unicast carries it until it asks again.
    pub(super) fn join(&mut self, now: f64, viewer: LeaseId, first: usize, line: f64) {
        let delivery = &self.delivery;
        let Some(first) = delivery.first_in_time(first, now + JOIN - line) else { return };
        let origin = line + delivery.spare(first);
        // Skimming cannot hand viewers over between streams this close, so they share one.
        let shares = |it: &Stream| {
            let in_time = it.origin + delivery.start(first) >= now + JOIN;
            let too_close = self.method == Method::Skimming && origin - it.origin < SWITCH;
            it.is_open() && it.first <= first && it.origin <= origin && (in_time || too_close)
        };
        let place = match self.streams.iter().rposition(shares) {
            Some(place) => place,
            None => {
                let Some(channel) =
                    (0..).zip(self.free_at).find(|(_, at)| *at <= now).map(|(n, _)| Channel(n))
                else {
                    return;
                };
                self.free_at[channel.as_usize()] = f64::INFINITY;
                let (stop, settled) = (delivery.len(), origin + delivery.start(first));
                let stream = Stream {
                    channel,
                    origin,
                    first,
                    stop,
                    next: first,
                    line,
                    settled,
                    fate: Fate::Open,
                    members: Vec::new(),
                };
                let place = self.streams.partition_point(|it| it.origin <= origin);
                self.streams.insert(place, stream);
                place
            }
        };
        let stream = &mut self.streams[place];
        let told = if stream.members.is_empty() { JOIN } else { SWITCH };
        stream.line = stream.line.min(line);
        stream.members.push(viewer);
        self.seats.insert(viewer, stream.channel);
        self.retarget(now, place, told);
        self.replan(now);
    }

    pub(super) fn leave(&mut self, now: f64, viewer: LeaseId) {
        if let Some(place) = self.seats.remove(&viewer).and_then(|channel| self.place(channel)) {
            self.streams[place].members.retain(|member| *member != viewer);
            if self.streams[place].members.is_empty() {
                self.replan(now);
            }
        }
    }

    /// Carries out the merges and ends that are due.
    pub(super) fn advance(&mut self, now: f64) {
        while let Some((at, event)) = self.next_event.filter(|(at, _)| *at <= now) {
            match event {
                Event::End(place) => self.end(at, place),
                Event::Commit { merger, mergee, point } => {
                    let (line, channel) = (self.streams[mergee].line, self.streams[merger].channel);
                    self.cut(at, mergee, point, Fate::Yielding(channel));
                    let merger = &mut self.streams[merger];
                    (merger.line, merger.settled) =
                        (merger.line.min(line), merger.origin + self.delivery.start(point));
                }
            }
            self.replan(at);
        }
    }

    fn end(&mut self, now: f64, place: usize) {
        let stream = self.streams.remove(place);
        self.spent_bytes += self.delivery.bytes(stream.first..stream.stop);
        self.free_at[stream.channel.as_usize()] = now + SWITCH;
        let heir = stream.heir().and_then(|channel| self.place(channel));
        for member in &stream.members {
            match heir {
                Some(heir) => self.seats.insert(*member, self.streams[heir].channel),
                None => self.seats.remove(member),
            };
        }
        // Whoever was to inherit from it inherits from its heir.
        for other in
            self.streams.iter_mut().filter(|other| other.fate == Fate::Yielding(stream.channel))
        {
            other.fate = stream.fate;
        }
        if let Some(heir) = heir {
            self.streams[heir].members.extend(stream.members);
            // The newcomers have heard nothing of the heir's own target, so that chase starts again.
            self.retarget(now, heir, SWITCH);
        }
    }

    /// Snooping: has a stream chase the nearest one that it can reach before that one ends.
    fn retarget(&mut self, now: f64, place: usize, told: f64) {
        if self.method != Method::Snooping || !self.streams[place].is_open() {
            return;
        }
        let (stream, booked) = (&self.streams[place], self.booked(now, place));
        let reach = |target: &Stream| {
            let stop =
                self.delivery.rank_at(now + told - target.origin).max(target.first).max(booked);
            let in_time = stream.origin + self.delivery.start(stop) <= self.end_of(target);
            (target.is_open() && stop < self.delivery.len() && in_time)
                .then_some((stop, Fate::Chasing(target.channel)))
        };
        let (stop, fate) = self.streams[..place]
            .iter()
            .rev()
            .find_map(reach)
            .unwrap_or((self.delivery.len(), Fate::Open));
        self.cut(now, place, stop, fate);
    }

    /// Skimming: when a stream should commit to taking over from the nearest one before it.
    ///
    /// Whatever that one sends past the merge point is wasted, so the paper commits early: a third
    /// of the way there.
    fn commitment(&self, merger: usize) -> Option<(f64, Event)> {
        let stream = Some(&self.streams[merger])
            .filter(|it| self.method == Method::Skimming && it.is_open())?;
        let mergee = self.streams[..merger]
            .iter()
            .rposition(|it| it.is_open() && it.origin <= stream.origin - SWITCH)?;
        let point =
            self.delivery.merge_point(stream.origin - self.streams[mergee].line).max(stream.first);
        let merge_at =
            (point < self.delivery.len()).then(|| stream.origin + self.delivery.start(point))?;
        Some((
            stream.settled + (merge_at - stream.settled) / 3.0,
            Event::Commit { merger, mergee, point },
        ))
    }

    fn replan(&mut self, now: f64) {
        let needed = |streams: &[Stream], it: &Stream| {
            !it.members.is_empty() || streams.iter().any(|other| other.heir() == Some(it.channel))
        };
        while let Some(place) = self
            .streams
            .iter()
            .position(|it| it.fate != Fate::Abandoned && !needed(&self.streams, it))
        {
            self.cut(now, place, 0, Fate::Abandoned);
        }
        for place in 0..self.streams.len() {
            let stream = &self.streams[place];
            let target = stream.heir().and_then(|channel| self.place(channel));
            if target.is_none_or(|target| self.end_of(&self.streams[target]) < self.end_of(stream))
            {
                self.retarget(now, place, SWITCH);
            }
        }
        let drain = if self.method == Method::Skimming { DRAIN } else { 0.0 };
        // One that is abandoned before it begins frees its channel at once, however far off that was.
        let ends_at = |it: &Stream| match it.fate {
            Fate::Abandoned if it.stop == it.first => now,
            _ => self.end_of(it) + drain,
        };
        // Of two that end together, the chaser goes first.
        let ends = self
            .streams
            .iter()
            .enumerate()
            .rev()
            .map(|(place, it)| (ends_at(it), Event::End(place)));
        let events =
            ends.chain((0..self.streams.len()).filter_map(|merger| self.commitment(merger)));
        self.next_event =
            events.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(at, event)| (at.max(now), event));
    }

    /// Has a stream stop at a rank, or as soon after as its bookings allow.
    fn cut(&mut self, now: f64, place: usize, stop: usize, fate: Fate) {
        let stop = stop.max(self.booked(now, place));
        (self.streams[place].stop, self.streams[place].fate) = (stop, fate);
    }

    /// The rank up to which a stream's frames may have been booked.
    fn booked(&self, now: f64, place: usize) -> usize {
        let stream = &self.streams[place];
        self.delivery
            .rank_at(now + HORIZON - stream.origin)
            .clamp(stream.first, stream.stop)
            .max(stream.next)
    }

    fn end_of(&self, stream: &Stream) -> f64 {
        stream.origin + self.delivery.start(stream.stop)
    }

    fn place(&self, channel: Channel) -> Option<usize> {
        self.streams.iter().position(|stream| stream.channel == channel)
    }
}

impl Stream {
    /// Whether it can take on more viewers, and run on for them.
    fn is_open(&self) -> bool {
        matches!(self.fate, Fate::Open | Fate::Chasing(_))
    }

    /// Where its viewers go when it ends.
    fn heir(&self) -> Option<Channel> {
        match self.fate {
            Fate::Chasing(channel) | Fate::Yielding(channel) => Some(channel),
            Fate::Open | Fate::Abandoned => None,
        }
    }
}
