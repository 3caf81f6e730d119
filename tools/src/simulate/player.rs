//! A media player that follows a [`ViewingPlan`], and reports its state to its viewer as the web player does.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{Moment, PlayTime};
use fuzzycast_receiver::viewer::{
    Playback, Player, PlayerId, PlayerState, ReaderId, Start, Viewer,
};

use super::behaviour::ViewingPlan;

const ID: PlayerId = PlayerId(0);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Play begins, or resumes after a stall, once there is enough to play for this long.
const PREROLL: Duration = Duration::from_millis(500);

/// Reads frames as soon as they arrive, plays them by its own clock, and reports its own stalls.
pub(super) struct SimPlayer {
    timeline: Arc<Timeline>,
    plan: ViewingPlan,
    /// The index of the range that is playing, which also numbers its reader. Past the last, the player has quit.
    step: usize,
    state: PlayerState,
    /// The play position at the moment `position_at`. During the wait, that moment is the wait's end.
    position: Duration,
    position_at: Moment,
    reported_at: Moment,
    /// The first frame that has not been read.
    next: FrameIndex,
}

impl SimPlayer {
    pub(super) fn start(
        now: Moment,
        wait: Duration,
        plan: ViewingPlan,
        viewer: &mut Viewer,
        timeline: &Arc<Timeline>,
    ) -> Self {
        let mut player = Self {
            timeline: Arc::clone(timeline),
            plan,
            step: 0,
            state: PlayerState::Loading,
            position: Duration::ZERO,
            position_at: now,
            reported_at: now,
            next: FrameIndex(0),
        };
        player.open(now, wait, viewer);
        player
    }

    pub(super) fn has_quit(&self) -> bool {
        self.range().is_none()
    }

    fn range(&self) -> Option<&Range<PlayTime>> {
        self.plan.ranges.get(self.step)
    }

    fn reader(&self) -> ReaderId {
        ReaderId(self.step as u64)
    }

    /// Opens a reader from the start of the current range to the end of the title.
    fn open(&mut self, now: Moment, wait: Duration, viewer: &mut Viewer) {
        let Some(from) = self.range().map(|range| range.start) else { return };
        let order = self.timeline.play_order();
        self.next = order[self.timeline.rank(from).min(order.len() - 1)];
        self.position = from.as_duration();
        self.position_at = now + wait;
        let mut player = Player::default();
        player.id = Some(ID);
        let frames = self.next..FrameIndex(self.timeline.layout().frame_count());
        viewer.handle_open_for(now, self.reader(), frames, Start::After(wait), Some(player));
        self.report(now, PlayerState::Loading, viewer);
    }

    /// Enters `state`, and tells the viewer. `Loading` follows a seek, which has already set the position.
    fn report(&mut self, now: Moment, state: PlayerState, viewer: &mut Viewer) {
        if self.state == PlayerState::Playing && state != PlayerState::Loading {
            self.position += self.plan.speed.played_in(now - self.position_at);
        }
        self.state = state;
        self.position_at = self.position_at.max(now);
        self.reported_at = now;
        viewer.handle_playback(now, ID, Playback::new(self.position, self.plan.speed, state));
    }

    /// When play reaches `play_time`, if it does not stall first.
    fn time_of(&self, play_time: PlayTime) -> Moment {
        let ahead = play_time.as_duration().saturating_sub(self.position);
        self.position_at + self.plan.speed.time_for(ahead)
    }

    /// When play reaches the first frame that has not been read.
    fn underrun_at(&self) -> Moment {
        let has_read_all = self.next.0 >= self.timeline.layout().frame_count();
        if has_read_all { Moment::NEVER } else { self.time_of(self.timeline.play_time(self.next)) }
    }

    fn has_preroll(&self) -> bool {
        self.underrun_at() >= self.position_at + PREROLL
    }

    /// Reads the frames that have arrived, and then plays on, stalls, resumes, seeks or quits.
    pub(super) fn advance(&mut self, now: Moment, viewer: &mut Viewer) {
        let Some(end) = self.range().map(|range| range.end) else { return };
        let before = self.next;
        while viewer.holds(self.next) {
            self.next = self.next.next();
        }
        if self.next > before {
            viewer.handle_progress(now, self.reader(), self.next);
        }
        let is_playing = self.state == PlayerState::Playing;
        if is_playing && self.time_of(end) <= now {
            viewer.handle_close(now, self.reader());
            self.step += 1;
            self.open(now, Duration::ZERO, viewer);
            self.advance(now, viewer);
        } else if is_playing && self.underrun_at() <= now {
            self.report(now, PlayerState::Stalled, viewer);
        } else if !is_playing && self.position_at <= now && self.has_preroll() {
            self.report(now, PlayerState::Playing, viewer);
        } else if self.reported_at + REPORT_INTERVAL <= now {
            self.report(now, self.state, viewer);
        }
    }

    /// When to call [`Self::advance`] again, if no frame arrives before.
    pub(super) fn next_wake(&self) -> Moment {
        let Some(range) = self.range() else { return Moment::NEVER };
        let change = match self.state {
            PlayerState::Playing => self.time_of(range.end).min(self.underrun_at()),
            _ if self.has_preroll() => self.position_at,
            _ => Moment::NEVER,
        };
        change.min(self.reported_at + REPORT_INTERVAL)
    }
}
