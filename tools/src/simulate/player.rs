//! A media player that follows a [`Script`], and reports to its viewer as the web player does.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{Moment, PlayTime};
use fuzzycast_receiver::viewer::{self, Playback, PlayerId, PlayerState, ReaderId, Start, Viewer};

use super::script::Script;

const ID: PlayerId = PlayerId(0);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// It begins, or resumes, once it has enough to play for this long.
const PREROLL: Duration = Duration::from_millis(500);

/// It reads whatever comes, and keeps its own clock, so it is the judge of its own stalls.
pub(super) struct Player {
    script: Script,
    /// The stretch that it is on, which also numbers its reader. Past the last, it has gone.
    step: usize,
    state: PlayerState,
    /// Where it was at `dated`. It does not play before that.
    position: Duration,
    dated: Moment,
    reported: Moment,
    /// The first frame that it has not read.
    next: FrameIndex,
}

impl Player {
    pub(super) fn start(
        now: Moment,
        wait: Duration,
        script: Script,
        viewer: &mut Viewer,
        timeline: &Timeline,
    ) -> Self {
        let mut player = Self {
            script,
            step: 0,
            state: PlayerState::Loading,
            position: Duration::ZERO,
            dated: now,
            reported: now,
            next: FrameIndex(0),
        };
        player.open(now, wait, viewer, timeline);
        player
    }

    pub(super) fn has_gone(&self) -> bool {
        self.stretch().is_none()
    }

    fn stretch(&self) -> Option<&Range<PlayTime>> {
        self.script.stretches.get(self.step)
    }

    fn reader(&self) -> ReaderId {
        ReaderId(self.step as u64)
    }

    /// Asks for the title from the stretch's beginning on.
    fn open(&mut self, now: Moment, wait: Duration, viewer: &mut Viewer, timeline: &Timeline) {
        let Some(from) = self.stretch().map(|stretch| stretch.start) else { return };
        let order = timeline.play_order();
        self.next = order[timeline.rank(from).min(order.len() - 1)];
        self.position = from.as_duration();
        self.dated = now + wait;
        let mut player = viewer::Player::default();
        player.id = Some(ID);
        let frames = self.next..FrameIndex(timeline.layout().frame_count());
        viewer.handle_open_for(now, self.reader(), frames, Start::After(wait), Some(player));
        self.report(now, PlayerState::Loading, viewer);
    }

    fn report(&mut self, now: Moment, state: PlayerState, viewer: &mut Viewer) {
        if self.state == PlayerState::Playing && state != PlayerState::Loading {
            self.position += self.script.speed.played_in(now - self.dated);
        }
        self.state = state;
        self.dated = self.dated.max(now);
        self.reported = now;
        viewer.handle_playback(now, ID, Playback::new(self.position, self.script.speed, state));
    }

    /// When it comes to a play time, if it plays on from where it was.
    fn time_of(&self, play_time: PlayTime) -> Moment {
        self.dated
            + self.script.speed.time_for(play_time.as_duration().saturating_sub(self.position))
    }

    /// When it would need the first frame that it has not read.
    fn runs_dry(&self, timeline: &Timeline) -> Moment {
        match self.next.0 < timeline.layout().frame_count() {
            true => self.time_of(timeline.play_time(self.next)),
            false => Moment::NEVER,
        }
    }

    /// Reads what has come, and plays, stalls, resumes, jumps or leaves.
    pub(super) fn act(&mut self, now: Moment, viewer: &mut Viewer, timeline: &Timeline) {
        let Some(end) = self.stretch().map(|stretch| stretch.end) else { return };
        let before = self.next;
        while viewer.holds(self.next) {
            self.next = self.next.next();
        }
        if self.next > before {
            viewer.handle_progress(now, self.reader(), self.next);
        }
        let (is_playing, runs_dry) = (self.state == PlayerState::Playing, self.runs_dry(timeline));
        if is_playing && self.time_of(end) <= now {
            viewer.handle_close(now, self.reader());
            self.step += 1;
            self.open(now, Duration::ZERO, viewer, timeline);
            self.act(now, viewer, timeline);
        } else if is_playing && runs_dry <= now {
            self.report(now, PlayerState::Stalled, viewer);
        } else if !is_playing && self.dated <= now && runs_dry >= self.dated + PREROLL {
            self.report(now, PlayerState::Playing, viewer);
        } else if self.reported + REPORT_INTERVAL <= now {
            self.report(now, self.state, viewer);
        }
    }

    /// When to act again, if no frame comes before.
    pub(super) fn next_wake(&self, timeline: &Timeline) -> Moment {
        let Some(stretch) = self.stretch() else { return Moment::NEVER };
        let change = match self.state {
            PlayerState::Playing => self.time_of(stretch.end).min(self.runs_dry(timeline)),
            _ if self.runs_dry(timeline) >= self.dated + PREROLL => self.dated,
            _ => Moment::NEVER,
        };
        change.min(self.reported + REPORT_INTERVAL)
    }
}
