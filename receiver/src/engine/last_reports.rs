//! What each player last reported, for the readers that it opens afterwards.

use std::collections::VecDeque;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::viewer::{Playback, PlayerId, PlayerState};

/// A gateway has no more connections than this. Past it, the player that has been silent longest is forgotten.
const MAX_PLAYERS: usize = 1024;
/// Players report every second, so an older report says little, unless it is of a pause.
const CURRENT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct LastReports {
    /// The oldest first.
    reports: VecDeque<(PlayerId, Moment, Playback)>,
}

impl LastReports {
    pub(super) fn note(&mut self, now: Moment, id: PlayerId, playback: Playback) {
        self.reports.retain(|(other, ..)| *other != id);
        if self.reports.len() == MAX_PLAYERS {
            self.reports.pop_front();
        }
        self.reports.push_back((id, now, playback));
    }

    pub(super) fn current(&self, now: Moment, id: PlayerId) -> Option<Playback> {
        let (_, dated, playback) = self.reports.iter().find(|(other, ..)| *other == id)?;
        (playback.state == PlayerState::Paused || now < *dated + CURRENT).then_some(*playback)
    }
}
