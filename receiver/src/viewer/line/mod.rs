//! A line of deadlines: when one reader needs each frame.

mod pace;
mod players;
mod shared_opening;
mod slope;

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{Moment, PlayTime, Speed};

use pace::Pace;
pub(super) use pace::REPORT_TIME;
pub(super) use players::Conditions;
pub(super) use shared_opening::DELAY as SHARED_OPENING_DELAY;
use shared_opening::SharedOpening;
use slope::Slope;

use super::{Player, PlayerId};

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
    /// Whether a fetch may have to wait its turn at the port, so that it keeps an instant line's lead.
    pub(super) has_slow_port: bool,
    /// Whether it needs everything by the time that it is planned for.
    pub(super) download: bool,
    /// The play time at which the line begins. Without a timeline, a seek does not know it.
    position: Option<PlayTime>,
    /// When it was to begin.
    pub(super) planned: Moment,
    /// Whether it begins when another title ends, and so moves with that title's player.
    chained: bool,
    /// When each frame plays, as far as is known. Stalls and pauses move it later.
    play: Slope,
    /// If its reader is a media player.
    player: Option<(Player, Pace)>,
    shared: Option<SharedOpening>,
    /// Rises whenever frames are wanted sooner or at another speed, which outdates its lease.
    pub(super) revision: u32,
    /// When it last rose, or the line was drawn.
    revised: Moment,
    /// When its reader last took a frame, or its player jumped ahead.
    pub(super) active: Moment,
    /// The frames before this are served at once, to end a read that holds up a seek.
    flush_end: FrameIndex,
    /// The first frame that it asked for.
    opened: FrameIndex,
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
    /// A reader who is gone within this time was only probing the file.
    pub(super) const PROBE: Duration = Duration::from_millis(300);
    /// Late frames closer together than this are one stall to the eye.
    const SAME_STALL: Duration = Duration::from_millis(250);

    pub(super) fn new(
        now: Moment,
        id: LeaseId,
        reader: ReaderId,
        frames: Range<FrameIndex>,
        start: Start,
        player: Option<Player>,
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
            opened: frames.start,
            frames,
            since: now,
            attached: true,
            first: false,
            instant: start == Start::After(Duration::ZERO),
            has_slow_port: false,
            download: matches!(start, Start::By(_)),
            planned,
            chained: matches!(start, Start::At(_)),
            play: Slope::through(planned, Duration::ZERO, Speed::NORMAL),
            player: player.map(|player| (player, Pace::new(now, planned, &player))),
            shared: None,
            revision: 0,
            revised: now,
            active: now,
            flush_end: FrameIndex(0),
            reached: PlayTime::ZERO,
            resumed: None,
            scan: 0,
        }
    }

    /// Places the line on the timeline, and has repair look again from the reader's next frame.
    pub(super) fn locate(&mut self, timeline: &Timeline) {
        if !self.frames.is_empty() {
            let next = timeline.play_time(self.frames.start);
            self.position.get_or_insert_with(|| place_of(self.frames.start, timeline));
            self.reached = self.reached.max(next);
            self.scan = timeline.rank(next);
        }
    }

    pub(super) fn is_instant(&self) -> bool {
        self.instant
    }

    /// Whether its reader has yet to read as much as a player does before it shows anything.
    pub(super) fn is_within_opening(&self) -> bool {
        self.offset(self.reached) < Self::OPENING
    }

    /// Whether its opening is over, so that a late frame would stop a film in play.
    pub(super) fn is_under_way(&self, now: Moment) -> bool {
        self.attached && !self.download && self.planned + Self::OPENING < now
    }

    /// Whether a frame that is to be fetched at this moment was leased long enough before for
    /// multicast to have brought it.
    pub(super) fn gave_notice_of(&self, fetch_at: Moment) -> bool {
        const NOTICE: Duration = Duration::from_millis(1500);
        self.revised + NOTICE < fetch_at
    }

    pub(super) fn revise(&mut self, now: Moment) {
        self.revision += 1;
        self.revised = now;
    }

    pub(super) fn reached(&self) -> PlayTime {
        self.reached
    }

    pub(super) fn player(&self) -> Option<&Player> {
        self.player.as_ref().map(|(player, _)| player)
    }

    pub(super) fn player_id(&self) -> Option<PlayerId> {
        self.player()?.id
    }

    fn pace(&self) -> Option<&Pace> {
        self.player.as_ref().map(|(_, pace)| pace)
    }

    #[inline]
    fn is_reported(&self) -> bool {
        matches!(self.pace(), Some(Pace::Reported(_)))
    }

    /// How far a play time is past the line's beginning; zero if it is not.
    #[inline]
    fn offset(&self, play_time: PlayTime) -> Duration {
        play_time - self.position.unwrap_or(play_time)
    }

    /// When a frame with this play time is needed. `None` if it plays before the line begins.
    #[inline]
    pub(super) fn deadline(&self, play_time: PlayTime) -> Option<Moment> {
        self.position
            .filter(|position| *position <= play_time)
            .map(|position| self.play.time_of(play_time - position))
    }

    /// The speed at which frames are wanted.
    pub(super) fn speed(&self) -> Speed {
        match self.pace() {
            Some(Pace::Estimated(wanted)) => wanted.speed(),
            _ => self.play.speed(),
        }
    }

    /// Whether that speed is only what its player may need.
    pub(super) fn is_assumed(&self) -> bool {
        matches!(self.pace(), Some(Pace::Estimated(_)))
    }

    /// When a frame is wanted: at its deadline, or sooner if the player may be faster than it says.
    #[inline]
    pub(super) fn wanted_at(&self, play_time: PlayTime) -> Moment {
        let offset = self.offset(play_time);
        match self.pace() {
            Some(Pace::Estimated(wanted)) => wanted.time_of(offset).min(self.play.time_of(offset)),
            _ => self.play.time_of(offset),
        }
    }

    #[inline]
    pub(super) fn lead(&self) -> Duration {
        if self.instant || self.has_slow_port { Self::INSTANT_LEAD } else { Self::REPAIR_LEAD }
    }

    /// When a frame with this play time must be fetched, if multicast has not brought it.
    #[inline]
    pub(super) fn fetch_at(&self, play_time: PlayTime) -> Moment {
        match self.shared_from(play_time) {
            Some(soonest) => soonest.max(self.wanted_at(play_time) - self.lead()),
            None if self.instant && self.offset(play_time) < Self::OPENING => Moment::ZERO,
            None => self.wanted_at(play_time) - self.lead(),
        }
    }

    /// About when a frame that multicast does not bring will be fetched. For speed that is only assumed,
    /// that is not before the reader comes to it.
    #[inline]
    pub(super) fn expects_fetch_at(&self, now: Moment, play_time: PlayTime) -> Moment {
        if !self.is_assumed() {
            return self.fetch_at(play_time);
        }
        let read_at = now + self.speed().time_for(play_time - self.reached);
        let known = self.play.time_of(self.offset(play_time)) - self.lead();
        self.fetch_at(play_time).max(read_at.min(known))
    }

    /// The reader could have taken a frame with this play time by now, and has not. A player
    /// cannot be ahead of what it has read, so if that frame is past due, it has paused.
    #[inline]
    pub(super) fn hold_back(&mut self, now: Moment, play_time: PlayTime) {
        self.reached = self.reached.max(play_time);
        self.play.delay(self.deadline(self.reached).map_or(Duration::ZERO, |due| now - due));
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
        // A player that reports says itself when it waits, and may have skipped this frame.
        if !self.attached || !self.frames.contains(&frame) || self.is_reported() {
            return None;
        }
        let time = now - deadline;
        self.play.delay(time);
        if self.instant && self.offset(play_time) < Self::PREROLL {
            return Some(Lateness::Start(time));
        }
        let first =
            self.resumed.replace(now).is_none_or(|resumed| resumed + Self::SAME_STALL < deadline);
        Some(Lateness::Stall { time, first })
    }
}

/// The play time at which a reader begins who jumps to this frame.
///
/// That is the frame's own, except in a title whose first minute or so is due at once because players
/// read it on opening. There the play times leap at the end of that stretch, and a frame's true place
/// is in proportion to the leap.
fn place_of(frame: FrameIndex, timeline: &Timeline) -> PlayTime {
    const OPENING_BYTES: u64 = 8 << 20;
    const EARLY: PlayTime = PlayTime::from_millis(10_000);
    const LEAP: Duration = Duration::from_secs(2);
    let (layout, own) = (timeline.layout(), timeline.play_time(frame));
    let end = layout.frame_at(OPENING_BYTES).0.min(layout.frame_count());
    let time = |index| timeline.play_time(FrameIndex(index));
    let mut early = (frame.0 + 1..end).take_while(|index| time(index - 1) < EARLY);
    let leap = early.find(|index| time(*index) - time(index - 1) > LEAP);
    leap.map_or(own, |leap| own.max((time(leap).as_duration() * frame.0 / leap).into()))
}
