//! One reader's playout schedule: when it needs each frame.

mod pace;
mod seek;
mod shared_opening;
mod slope;

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{Moment, PlayTime, Speed};
pub(super) use pace::REPORT_TIMEOUT;
use pace::{PlayerPace, ReadProgress};
use seek::seek_position;
use shared_opening::SharedOpening;
use slope::Slope;

use super::player::{Playback, Player, PlayerId};

/// How far ahead of play an instant start is kept, which is the player's buffer. Each second of it costs a two-hour
/// title 0.08% in unicast.
const INSTANT_LEAD: Duration = Duration::from_secs(2);
/// A viewer who waited is promised every frame by multicast, so repair is left until this long before the deadline:
/// time for one request, and for one more if that fails.
const REPAIR_LEAD: Duration = Duration::from_millis(500);
/// After an instant start, late frames within this much play time count as start delay, and not as stalls.
const PREROLL: Duration = Duration::from_millis(500);
/// Late frames that are closer together than this count as one stall.
const SAME_STALL: Duration = Duration::from_millis(250);
/// A sender needs about this long after a lease has changed to multicast what the change asks for.
const LEASE_NOTICE: Duration = Duration::from_millis(1500);
/// A player that jumps at most this far past what it has read may get there by reading on, with no new request.
const READ_ON: Duration = Duration::from_secs(30);
/// mpv and VLC do not seek until their current read returns. After a jump they get this many frames at once, to end it.
const FLUSH_FRAMES: u32 = 4;
/// A reporting player that has not read for this long has left its connection open, and is not reading on to a target.
const IDLE: Duration = Duration::from_secs(1);
/// Reports take time to arrive, so a player that seems less than this ahead of its playout is not taken to be.
const REPORT_TOLERANCE: Duration = Duration::from_millis(250);

/// Names one reader of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReaderId(pub u64);

/// When a reader begins to play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// After this wait. A wait of zero is an *instant start*, which unicast serves.
    After(Duration),
    /// At this moment, when the story's portion before this one ends.
    At(Moment),
    /// It is a download, which needs the last frame by this moment.
    By(Moment),
}

/// What a new reader wants.
pub(super) struct ReadRequest {
    pub(super) reader: ReaderId,
    pub(super) frames: Range<FrameIndex>,
    pub(super) start: Start,
    pub(super) player: Option<Player>,
}

/// How late a frame was.
pub(super) enum Lateness {
    /// Play had not begun.
    Start(Duration),
    /// Play stopped. `is_new` is false if this continues the last stall.
    Stall { time: Duration, is_new: bool },
}

/// What decides how far ahead of their deadlines the players of a title are served.
#[derive(Clone, Copy, Debug)]
pub(super) struct Conditions {
    pub(super) frame_bytes: u64,
    /// Whether the sender has room for more than players are known to need.
    pub(super) spare_capacity: bool,
    /// Whether players read all of this title before they play any of it.
    pub(super) read_whole_on_opening: bool,
}

/// Each frame has three times here. Its *deadline* is when it plays, as far as is known. It is *wanted* then, or sooner
/// if the player may be going faster than is known. It is *fetched* a lead before that, if it is still missing.
#[derive(Debug)]
pub(super) struct Playout {
    /// Picked at random, since it also names the playout's lease.
    pub(super) id: LeaseId,
    pub(super) created: Moment,
    pub(super) reader: ReaderId,
    /// The frames that the reader has yet to take.
    pub(super) frames: Range<FrameIndex>,
    /// The first frame that was asked for.
    pub(super) first_frame: FrameIndex,
    /// Whether the reader is still there. A playout outlives its reader, since a new one may continue it.
    pub(super) attached: bool,
    /// When `attached` last changed.
    pub(super) since: Moment,
    /// Whether it is the viewer's first, and not a seek.
    pub(super) is_first: bool,
    /// Whether fetches may have to queue at a slow port, and so need the longer lead.
    pub(super) has_slow_port: bool,
    /// When play was to begin, or a download to end.
    pub(super) planned: Moment,
    /// Rises whenever frames are wanted sooner or at another speed, which outdates the lease.
    pub(super) revision: u32,
    /// A place in the timeline's play order, before which the reader has nothing left to request.
    pub(super) scan: usize,
    start: Start,
    /// The play time at which it begins. After a seek, that is unknown until there is a timeline.
    position: Option<PlayTime>,
    /// The deadlines. Stalls and pauses move them later.
    play: Slope,
    player: Option<(Player, PlayerPace)>,
    shared_opening: Option<SharedOpening>,
    /// When `revision` last rose.
    revised: Moment,
    /// When the reader last took a frame, or its player jumped ahead.
    active: Moment,
    /// The frames before this are served at once; see [`FLUSH_FRAMES`].
    flush_end: FrameIndex,
    /// The latest play time that the reader has come to.
    reached: PlayTime,
    /// When the last stall ended.
    resumed: Option<Moment>,
}

impl Playout {
    /// A player reads about this much before it shows anything; FFmpeg looks at five seconds.
    pub(super) const OPENING: Duration = Duration::from_secs(5);
    /// A reader that is gone within this time was only probing the file.
    pub(super) const PROBE: Duration = Duration::from_millis(300);
    /// A lease or a claim outlives its reader by this long, since some players ask for a file piece by piece.
    pub(super) const GRACE: Duration = Duration::from_secs(2);

    pub(super) fn new(now: Moment, id: LeaseId, request: &ReadRequest) -> Self {
        let &ReadRequest { reader, ref frames, start, player } = request;
        let planned = match start {
            Start::After(wait) => now + wait,
            Start::At(moment) | Start::By(moment) => moment,
        };
        Self {
            id,
            created: now,
            reader,
            frames: frames.clone(),
            first_frame: frames.start,
            attached: true,
            since: now,
            is_first: false,
            has_slow_port: false,
            planned,
            revision: 0,
            scan: 0,
            start,
            position: (frames.start.0 == 0).then_some(PlayTime::ZERO),
            play: Slope::through(planned, Duration::ZERO, Speed::NORMAL),
            player: player.map(|player| (player, PlayerPace::new(now, planned, &player))),
            shared_opening: None,
            revised: now,
            active: now,
            flush_end: FrameIndex(0),
            reached: PlayTime::ZERO,
            resumed: None,
        }
    }

    #[inline]
    pub(super) fn is_instant(&self) -> bool {
        self.start == Start::After(Duration::ZERO)
    }

    pub(super) fn is_download(&self) -> bool {
        matches!(self.start, Start::By(_))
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

    /// Since when its player has reported that it is waiting for bytes; never, if it has not.
    pub(super) fn waiting_since(&self) -> Moment {
        self.player.as_ref().map_or(Moment::NEVER, |(_, pace)| pace.waiting_since())
    }

    #[inline]
    fn is_reported(&self) -> bool {
        matches!(self.player, Some((_, PlayerPace::Reported(_))))
    }

    /// For a player that does not report: when frames are wanted, if it goes as fast as it may be going.
    #[inline]
    fn estimate(&self) -> Option<&Slope> {
        if let Some((_, PlayerPace::Estimated(wanted))) = &self.player {
            Some(wanted)
        } else {
            None
        }
    }

    /// Whether [`Self::speed`] is only assumed, because the player does not report.
    pub(super) fn is_assumed(&self) -> bool {
        self.estimate().is_some()
    }

    /// The speed at which frames are wanted.
    pub(super) fn speed(&self) -> Speed {
        self.estimate().unwrap_or(&self.play).speed()
    }

    /// How far a play time is past the playout's beginning; zero if it is not past it.
    #[inline]
    fn offset(&self, play_time: PlayTime) -> Duration {
        play_time - self.position.unwrap_or(play_time)
    }

    /// Whether a play time is within [`Self::OPENING`] of the playout's beginning.
    #[inline]
    pub(super) fn is_in_opening(&self, play_time: PlayTime) -> bool {
        self.offset(play_time) < Self::OPENING
    }

    /// When a frame with this play time plays. `None` if it comes before the playout's beginning.
    #[inline]
    pub(super) fn deadline(&self, play_time: PlayTime) -> Option<Moment> {
        let position = self.position.filter(|position| *position <= play_time)?;
        Some(self.play.time_of(play_time - position))
    }

    #[inline]
    pub(super) fn wanted_at(&self, play_time: PlayTime) -> Moment {
        let offset = self.offset(play_time);
        let deadline = self.play.time_of(offset);
        self.estimate().map_or(deadline, |wanted| wanted.time_of(offset).min(deadline))
    }

    /// How long before it is wanted a frame is fetched.
    #[inline]
    pub(super) fn lead(&self) -> Duration {
        if self.is_instant() || self.has_slow_port { INSTANT_LEAD } else { REPAIR_LEAD }
    }

    /// When a frame with this play time must be fetched, if multicast has not brought it.
    #[inline]
    pub(super) fn fetch_at(&self, play_time: PlayTime) -> Moment {
        match self.shared_from(play_time) {
            Some(soonest) => soonest.max(self.wanted_at(play_time) - self.lead()),
            None if self.is_instant() && self.is_in_opening(play_time) => Moment::ZERO,
            None => self.wanted_at(play_time) - self.lead(),
        }
    }

    /// When it must be fetched to meet its deadline, leaving out any speed that is only assumed.
    #[inline]
    pub(super) fn latest_fetch_at(&self, play_time: PlayTime) -> Moment {
        self.play.time_of(self.offset(play_time)) - self.lead()
    }

    /// About when it will really be fetched. A frame that only an assumed speed needs is not fetched before the reader
    /// comes to it.
    #[inline]
    pub(super) fn expects_fetch_at(&self, now: Moment, play_time: PlayTime) -> Moment {
        if !self.is_assumed() {
            return self.fetch_at(play_time);
        }
        let read_at = now + self.speed().time_for(play_time - self.reached);
        self.fetch_at(play_time).max(read_at.min(self.latest_fetch_at(play_time)))
    }

    /// Whether the lease has stood unchanged for long enough that multicast should bring a frame by `fetch_at`.
    pub(super) fn gave_notice_of(&self, fetch_at: Moment) -> bool {
        self.revised + LEASE_NOTICE < fetch_at
    }

    /// Whether its player is known to read all of the title before it plays.
    pub(super) fn reads_whole_title(&self, conditions: Conditions) -> bool {
        conditions.read_whole_on_opening || self.player().is_some_and(|it| it.reads_whole_title)
    }

    /// Whether its player gets a frame as soon as it reads that far, however much later the frame plays.
    pub(super) fn is_unpaced(&self, frame: FrameIndex, time: PlayTime, given: Conditions) -> bool {
        frame < self.flush_end || self.is_in_head_start(frame, time, given)
    }

    /// Whether a player that does not report is taken to need a frame in order to open the title.
    fn is_in_head_start(&self, frame: FrameIndex, time: PlayTime, given: Conditions) -> bool {
        let Some((player, PlayerPace::Estimated(_))) = &self.player else { return false };
        let has_head_start = given.spare_capacity && !self.shares_whole_opening();
        self.reads_whole_title(given)
            || u64::from(frame.0) * given.frame_bytes < player.opening_bytes
            || (has_head_start && self.offset(time) < player.head_start)
    }

    /// Places the playout on the timeline, and restarts `scan` from the reader's next frame.
    pub(super) fn locate(&mut self, timeline: &Timeline) {
        if !self.frames.is_empty() {
            let next = timeline.play_time(self.frames.start);
            self.position.get_or_insert_with(|| seek_position(self.frames.start, timeline));
            self.reached = self.reached.max(next);
            self.scan = timeline.rank(next);
        }
    }

    /// Marks the lease as outdated.
    pub(super) fn revise(&mut self, now: Moment) {
        self.revision += 1;
        self.revised = now;
    }

    /// The reader has taken every frame before `next`.
    #[inline]
    pub(super) fn handle_progress(&mut self, now: Moment, next: FrameIndex) {
        self.frames.start = next;
        self.active = now;
    }

    /// The reader has left a frame with this play time untaken. A player cannot be ahead of what it has read, so if
    /// that frame is past its deadline the player has paused, and the deadlines move later.
    #[inline]
    pub(super) fn hold_back(&mut self, now: Moment, play_time: PlayTime) {
        self.reached = self.reached.max(play_time);
        self.play.delay(self.deadline(self.reached).map_or(Duration::ZERO, |due| now - due));
    }

    /// Catches up with the reader. `next` is the play time of its next frame, if that is known, and `is_here` is
    /// whether that frame has come. Returns whether the lease is outdated.
    #[inline]
    pub(super) fn follow(
        &mut self,
        now: Moment,
        next: Option<PlayTime>,
        is_here: bool,
        conditions: Conditions,
    ) -> bool {
        let mut is_outdated = false;
        if self.player.is_some() {
            self.reached = self.reached.max(next.unwrap_or_default());
            let progress = ReadProgress {
                offset: self.offset(self.reached),
                is_in_head_start: now >= self.planned
                    && self.is_in_head_start(self.frames.start, self.reached, conditions),
                pushes_back: is_here,
            };
            is_outdated = self.player.as_mut().is_some_and(|(player, pace)| {
                pace.update(now, &mut self.play, player, progress, conditions.spare_capacity)
            });
        }
        if is_outdated {
            self.revise(now);
        }
        // A reader that is reading on to the target of a skip is behind its deadlines, but has not paused.
        let may_be_skipping = self.is_reported() && now < self.active + IDLE;
        if let Some(next) = next
            && is_here
            && !may_be_skipping
        {
            self.hold_back(now, next);
        }
        is_outdated
    }

    /// Its player has reported. Returns whether the lease is outdated.
    ///
    /// A reported position only ever brings deadlines forward. A player's clock may restart where the file's timestamps
    /// do, and deadlines that went back with it would starve the player.
    pub(super) fn handle_playback(&mut self, now: Moment, playback: &Playback) -> bool {
        let mut is_outdated = self.speed() != playback.speed;
        let Some((player, pace)) = &mut self.player else { return false };
        if pace.handle_report(now, self.planned, *playback) {
            self.flush_end = FrameIndex(self.frames.start.0 + FLUSH_FRAMES);
        }
        self.play.set_speed(now, playback.speed);

        // A later portion of a story moves with the player even before its planned start.
        let follows_player = matches!(self.start, Start::At(_)) || now >= self.planned;
        if let Some(position) = self.position
            && self.attached
            && follows_player
        {
            let begins = player.title_start + position.as_duration();
            let offset = playback.position.saturating_sub(begins);
            let at = now + playback.speed.time_for(begins.saturating_sub(playback.position));
            let can_read_on = offset <= self.offset(self.reached) + READ_ON;
            if can_read_on && at + REPORT_TOLERANCE < self.play.time_of(offset) {
                self.play = Slope::through(at, offset, playback.speed);
                self.active = now;
                is_outdated = true;
            }
        }
        if is_outdated {
            self.revise(now);
        }
        is_outdated
    }

    /// A frame has come. If it is late, play has waited for it, so all deadlines move later by as much.
    #[inline]
    pub(super) fn handle_arrival(
        &mut self,
        now: Moment,
        frame: FrameIndex,
        play_time: PlayTime,
    ) -> Option<Lateness> {
        let deadline = self.deadline(play_time).filter(|deadline| *deadline < now)?;
        // A player that reports tells of its own stalls, and may have skipped this frame.
        if !self.attached || !self.frames.contains(&frame) || self.is_reported() {
            return None;
        }
        let time = now - deadline;
        self.play.delay(time);
        if self.is_instant() && self.offset(play_time) < PREROLL {
            return Some(Lateness::Start(time));
        }
        let is_new = self.resumed.is_none_or(|resumed| resumed + SAME_STALL < deadline);
        self.resumed = Some(now);
        Some(Lateness::Stall { time, is_new })
    }

    /// Leaves the opening to multicast, except for what plays in the first `fetched`. Returns whether it can.
    pub(super) fn share_opening(&mut self, now: Moment, fetched: Duration) -> bool {
        // The sender has the whole opening shared only when very many are starting. A partly shared opening saves too
        // little to be worth a player's head start.
        let has_head_start =
            !self.is_reported() && self.player().is_some_and(|it| !it.head_start.is_zero());
        if !self.is_instant() || self.first_frame.0 > 0 || (has_head_start && !fetched.is_zero()) {
            return false;
        }
        let opening = SharedOpening::new(now, fetched, self.speed());
        // The deadlines of a player that reports stand still anyway, until it says that it is playing.
        if opening.is_whole() && !self.is_reported() {
            self.play.delay(SharedOpening::DELAY);
        }
        self.shared_opening = Some(opening);
        true
    }

    /// Takes over the wholly shared opening of a playout that has just begun, since players hang up and begin again.
    pub(super) fn inherit_opening(&mut self, other: &Self) {
        let is_under_way = self.created < other.created + Self::OPENING;
        if is_under_way && self.is_instant() && self.first_frame.0 <= 1 {
            self.shared_opening = other.shared_opening;
            if !self.is_reported() {
                self.play.delay(other.created + SharedOpening::DELAY - self.created);
            }
        }
    }

    /// Goes back to fetching the rest of the opening.
    pub(super) fn stop_sharing_opening(&mut self) {
        self.shared_opening = None;
    }

    pub(super) fn shares_opening(&self) -> bool {
        self.shared_opening.is_some()
    }

    pub(super) fn shares_whole_opening(&self) -> bool {
        self.shared_opening.is_some_and(|opening| opening.is_whole())
    }

    /// How long after its creation play begins, if the whole opening is shared from `now`.
    pub(super) fn shared_start_delay(&self, now: Moment) -> Duration {
        now - self.created + SharedOpening::DELAY
    }

    /// The soonest that a frame is wanted, if it is left to a shared opening.
    #[inline]
    pub(super) fn shared_from(&self, play_time: PlayTime) -> Option<Moment> {
        self.shared_opening?.time_of(self.offset(play_time))
    }

    /// [`Self::shared_from`] and the shared opening's speed, until that opening has gained the usual lead.
    pub(super) fn ramp(&self, play_time: PlayTime) -> Option<(Moment, Speed)> {
        let (at, speed) = (self.shared_from(play_time)?, self.shared_opening?.speed());
        (at + self.lead() > self.wanted_at(play_time)).then_some((at, speed))
    }
}
