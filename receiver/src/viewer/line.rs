//! A line of deadlines: when one reader needs each frame.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{Moment, PlayTime};

/// Names one reader of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReaderId(pub u64);

/// When a reader begins to play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// After this wait, or with none as soon as unicast allows.
    After(Duration),
    /// When the portion before it ends.
    At(Moment),
    /// It does not play, and needs the last frame by then.
    By(Moment),
}

/// How late a frame was.
pub(super) enum Lateness {
    /// Play had not begun.
    Start(Duration),
    /// Play stopped; `first` unless it had only just stopped for another frame.
    Stall { time: Duration, first: bool },
}

#[derive(Debug)]
pub(super) struct Line {
    /// Picked at random, since it also names the line's lease.
    pub(super) id: LeaseId,
    pub(super) born: Moment,
    pub(super) reader: ReaderId,
    /// What the reader has yet to take.
    pub(super) frames: Range<FrameIndex>,
    /// When its reader came, or went if it is not `attached`.
    pub(super) since: Moment,
    pub(super) attached: bool,
    /// Whether it is the viewer's first, and not a seek.
    pub(super) first: bool,
    /// Whether play begins as soon as it can, and not after a wait.
    instant: bool,
    /// Whether it needs everything by the time that it is planned for.
    pub(super) download: bool,
    /// The play time at which the line begins. Without a timeline, a seek does not know it.
    position: Option<PlayTime>,
    /// When it was to begin.
    pub(super) planned: Moment,
    /// When `position` plays. Stalls and pauses move it later.
    start: Moment,
    /// The furthest play time that the reader has come to.
    reached: PlayTime,
    /// When its last stall ended.
    resumed: Option<Moment>,
    /// How far repair has looked, as a place in the timeline's play order.
    pub(super) scan: usize,
}

impl Line {
    /// A player reads about this much before it shows anything; FFmpeg looks at five seconds.
    const OPENING: Duration = Duration::from_secs(5);
    /// How far ahead of play an instant line stays, which is the player's buffer. Each second
    /// costs a two-hour title 0.08% in unicast.
    const INSTANT_LEAD: Duration = Duration::from_secs(2);
    /// A viewer who waited is promised every frame by multicast, so repair is left until this
    /// long before the deadline: time for a request, and for one more if it fails.
    const REPAIR_LEAD: Duration = Duration::from_millis(500);
    /// An instant line has not begun to play until it has this much.
    const PREROLL: Duration = Duration::from_millis(500);
    /// Late frames closer together than this are one stall to the eye.
    const SAME_STALL: Duration = Duration::from_millis(250);

    pub(super) fn new(
        now: Moment,
        id: LeaseId,
        reader: ReaderId,
        frames: Range<FrameIndex>,
        start: Start,
    ) -> Self {
        let planned = match start {
            Start::After(wait) => now + wait,
            Start::At(moment) | Start::By(moment) => moment,
        };
        Self {
            id,
            born: now,
            reader,
            position: (frames.start.0 == 0).then_some(PlayTime::ZERO),
            frames,
            since: now,
            attached: true,
            first: false,
            instant: start == Start::After(Duration::ZERO),
            download: matches!(start, Start::By(_)),
            planned,
            start: planned,
            reached: PlayTime::ZERO,
            resumed: None,
            scan: 0,
        }
    }

    /// Places the line on the timeline, and has repair look again from the reader's next frame.
    pub(super) fn locate(&mut self, timeline: &Timeline) {
        if !self.frames.is_empty() {
            let next = timeline.play_time(self.frames.start);
            self.position.get_or_insert(next);
            self.reached = self.reached.max(next);
            self.scan = timeline.rank(next);
        }
    }

    pub(super) fn is_instant(&self) -> bool {
        self.instant
    }

    /// Whether its opening is over, so that a late frame would stop a film in play.
    pub(super) fn is_under_way(&self, now: Moment) -> bool {
        self.attached && !self.download && self.planned + Self::OPENING < now
    }

    pub(super) fn reached(&self) -> PlayTime {
        self.reached
    }

    /// When a frame with this play time is needed. `None` if it plays before the line begins.
    #[inline]
    pub(super) fn deadline(&self, play_time: PlayTime) -> Option<Moment> {
        self.position
            .filter(|position| *position <= play_time)
            .map(|position| self.start + (play_time - position))
    }

    /// When a frame with this play time must be fetched, if multicast has not brought it.
    #[inline]
    pub(super) fn fetch_at(&self, play_time: PlayTime) -> Moment {
        let ahead = play_time - self.position.unwrap_or(play_time);
        match self.instant {
            true if ahead < Self::OPENING => Moment::ZERO,
            true => self.start + ahead - Self::INSTANT_LEAD,
            false => self.start + ahead - Self::REPAIR_LEAD,
        }
    }

    /// The reader could have taken a frame with this play time by now, and has not. A player
    /// cannot be ahead of what it has read, so if that frame is past due, it has paused.
    #[inline]
    pub(super) fn hold_back(&mut self, now: Moment, play_time: PlayTime) {
        self.reached = self.reached.max(play_time);
        self.start += self.deadline(self.reached).map_or(Duration::ZERO, |deadline| now - deadline);
    }

    /// A frame has come. If it was late, play waited for it, and the whole line moves.
    #[inline]
    pub(super) fn handle_arrival(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        play_time: PlayTime,
    ) -> Option<Lateness> {
        let deadline = self.deadline(play_time).filter(|deadline| *deadline < now)?;
        if !self.attached || !self.frames.contains(&frame) {
            return None;
        }
        let (time, ahead) = (now - deadline, deadline - self.start);
        self.start += time;
        if self.instant && ahead < Self::PREROLL {
            return Some(Lateness::Start(time));
        }
        let first =
            self.resumed.replace(now).is_none_or(|resumed| resumed + Self::SAME_STALL < deadline);
        Some(Lateness::Stall { time, first })
    }
}
