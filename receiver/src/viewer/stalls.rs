//! Counts a viewer's start delay and stalls, from late frames and from what players report.

use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::player::{PlayerId, PlayerState};
use super::playout::{Lateness, REPORT_TIMEOUT};

#[derive(Debug, Default)]
pub(super) struct Stalls {
    /// From the first reader's coming until play could begin. `None` before there is a reader.
    pub(super) start_delay: Option<Duration>,
    pub(super) count: u64,
    pub(super) total: Duration,
    /// If the first reader is a player that reports, and has yet to start: its id, and when it came.
    starting: Option<(PlayerId, Moment)>,
    /// The players whose last report was of a stall, and when they made it.
    stalled_players: Vec<(PlayerId, Moment)>,
}

impl Stalls {
    pub(super) fn handle_first_reader(
        &mut self,
        now: Moment,
        wait: Duration,
        id: Option<PlayerId>,
    ) {
        self.start_delay = Some(wait);
        self.starting = id.map(|id| (id, now));
    }

    /// A frame was late for a reader. Only the first reader's start counts as start delay; the others are seeks.
    #[inline]
    pub(super) fn handle_late_frame(&mut self, lateness: Lateness, is_first_reader: bool) {
        match lateness {
            Lateness::Start(time) if is_first_reader => {
                *self.start_delay.get_or_insert_default() += time;
            }
            Lateness::Start(_) => {}
            Lateness::Stall { time, is_new } => {
                self.count += u64::from(is_new);
                self.total += time;
            }
        }
    }

    /// A player has reported. `is_here` is whether its position is in this title, not in a story's other portions.
    pub(super) fn handle_report(
        &mut self,
        now: Moment,
        id: PlayerId,
        state: PlayerState,
        is_here: bool,
    ) {
        let has_started = |(first, _): &mut _| *first == id && !state.is_waiting();
        if let Some((_, came)) = self.starting.take_if(has_started) {
            self.start_delay = Some(now - came);
        }
        let place = self.stalled_players.iter().position(|(player, _)| *player == id);
        let since = place.map(|place| self.stalled_players.swap_remove(place).1);
        self.total += (now - since.unwrap_or(now)).min(REPORT_TIMEOUT);
        if state == PlayerState::Stalled && is_here {
            self.count += u64::from(since.is_none());
            self.stalled_players.push((id, now));
        }
    }

    pub(super) fn retain_players(&mut self, is_present: impl Fn(PlayerId) -> bool) {
        self.stalled_players.retain(|(id, _)| is_present(*id));
    }
}
