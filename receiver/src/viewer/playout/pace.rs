//! How fast a player is served: as it reports, or else by an estimate from how it reads.
//!
//! From outside, a player that is starving and one that is filling its cache look the same: both read whatever comes.
//! So one that does not report is served at its greatest speed until it *pushes back*, by leaving a frame untaken, and
//! then at 1x until it has caught up. On average that is its rate of reading.

use std::time::Duration;

use fuzzycast_common::units::{Moment, Speed};

use super::slope::Slope;
use crate::viewer::player::{Playback, Player, PlayerState};

/// A player that has not reported for this long, and is not paused, is taken to have stopped doing so.
pub(crate) const REPORT_TIMEOUT: Duration = Duration::from_secs(5);
/// A position that moves this much further than play would take it has jumped. VLC gives whole seconds.
const JUMP: Duration = Duration::from_secs(2);

/// What is known of a reader's progress.
#[derive(Clone, Copy, Debug)]
pub(super) struct ReadProgress {
    /// The offset of its next frame.
    pub(super) offset: Duration,
    /// Whether that frame is within the player's head start or opening.
    pub(super) is_in_head_start: bool,
    /// Whether that frame is here, so that the reader could have taken it.
    pub(super) pushes_back: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum PlayerPace {
    Reported(LastReport),
    /// When each frame is wanted, if the player goes as fast as it may be going.
    Estimated(Slope),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct LastReport {
    /// `None` until the first report.
    playback: Option<Playback>,
    received: Moment,
    /// When it began to wait, if it is waiting.
    waiting_since: Option<Moment>,
    /// Up to this moment, any time for which it has stood still has been added to the deadlines.
    counted_until: Moment,
}

impl PlayerPace {
    /// For a playout that begins at `start`. A player with an id is expected to report.
    pub(super) fn new(now: Moment, start: Moment, player: &Player) -> Self {
        match player.id {
            Some(_) => Self::Reported(LastReport {
                playback: None,
                received: now,
                waiting_since: None,
                counted_until: start,
            }),
            None => Self::Estimated(Slope::through(start, Duration::ZERO, player.max_speed)),
        }
    }

    /// A report has come for a playout that begins at `start`. Returns whether the player has jumped.
    pub(super) fn handle_report(&mut self, now: Moment, start: Moment, playback: Playback) -> bool {
        let last = if let Self::Reported(last) = self { Some(*last) } else { None };
        let counted_until = now.max(start);
        let waited = last.and_then(|last| last.waiting_since);
        let waiting_since = playback.state.is_waiting().then(|| waited.unwrap_or(counted_until));
        *self = Self::Reported(LastReport {
            playback: Some(playback),
            received: now,
            waiting_since,
            counted_until,
        });

        let Some(LastReport { playback: Some(old), received, .. }) = last else { return false };
        old.position.abs_diff(playback.position) > old.speed.played_in(now - received) + JUMP
    }

    /// Brings the pace up to `now`. `play` is the playout's deadlines, which stand still while the player
    /// does. `spare` is whether the sender has room for speed that nobody has declared.
    ///
    /// Returns whether frames are now wanted sooner, or at another speed.
    #[inline]
    pub(super) fn update(
        &mut self,
        now: Moment,
        play: &mut Slope,
        player: &Player,
        progress: ReadProgress,
        spare: bool,
    ) -> bool {
        match self {
            Self::Reported(report) => {
                let state = report.playback.map_or(PlayerState::Playing, |it| it.state);
                if state != PlayerState::Playing {
                    play.delay(now - report.counted_until);
                }
                report.counted_until = report.counted_until.max(now);
                let lapsed = state != PlayerState::Paused && now > report.received + REPORT_TIMEOUT;
                if lapsed {
                    *self = Self::Estimated(*play);
                    play.set_speed(now, Speed::NORMAL);
                }
                lapsed
            }
            Self::Estimated(wanted) => estimate(now, wanted, player, progress, spare),
        }
    }

    /// Since when the player has said that it is waiting; never, if it is not.
    pub(super) fn waiting_since(&self) -> Moment {
        match self {
            Self::Reported(LastReport { waiting_since: Some(since), .. }) => *since,
            _ => Moment::NEVER,
        }
    }
}

/// Moves `wanted` with the reader of a player that does not report. Returns whether it has jumped or changed speed.
fn estimate(
    now: Moment,
    wanted: &mut Slope,
    player: &Player,
    progress: ReadProgress,
    spare: bool,
) -> bool {
    let (front, speed) = (wanted.offset_at(now), wanted.speed());
    // `wanted` may run a head start ahead of the reader, but only while the sender has capacity to spare.
    let furthest = progress.offset + if spare { player.head_start } else { Duration::ZERO };
    let leaps = progress.is_in_head_start && progress.offset > front;
    if leaps {
        *wanted = Slope::through(now, progress.offset, speed);
    } else if front > furthest {
        *wanted = Slope::through(now, furthest, speed);
    }
    let new_speed = if !spare || (front > furthest && progress.pushes_back) {
        Speed::NORMAL
    } else if progress.offset >= front {
        player.max_speed
    } else {
        speed
    };
    if new_speed != speed {
        wanted.set_speed(now, new_speed);
    }
    leaps || new_speed != speed
}
