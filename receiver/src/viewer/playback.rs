//! Passes what players report to their lines, and counts the stalls that they report.

use fuzzycast_common::units::{Moment, PlayTime};

use super::line::{Line, REPORT_TIME};
use super::{Playback, PlayerId, PlayerState, Viewer};

impl Viewer {
    /// A player has said where it is. It should on each change, and every second while it is not
    /// paused.
    pub fn handle_playback(&mut self, now: Moment, id: PlayerId, playback: Playback) {
        self.follow_readers(now);
        let mut moved = false;
        for line in self.lines.iter_mut().filter(|line| line.player_id() == Some(id)) {
            moved |= line.handle_playback(now, &playback);
        }
        if moved {
            self.look_again();
        }
        let has_started = |(first, _): &mut _| *first == id && !playback.state.is_waiting();
        if let Some((_, came)) = self.starting.take_if(has_started) {
            self.tally.start_delay = Some(now - came);
        }
        self.count_stall(now, id, &playback);
    }

    /// Whether the sender has room for more than players are known to need.
    pub(crate) fn set_spare_capacity(&mut self, spare: bool) {
        self.spare_capacity = spare;
    }

    /// Players read all of this title before they play any of it.
    pub(crate) fn set_read_whole_on_opening(&mut self) {
        self.read_whole_on_opening = true;
    }

    fn count_stall(&mut self, now: Moment, id: PlayerId, playback: &Playback) {
        let known = self.stalled_players.iter().position(|(player, _)| *player == id);
        let since = known.map(|place| self.stalled_players.swap_remove(place).1);
        self.tally.stalled += (now - since.unwrap_or(now)).min(REPORT_TIME);

        // A player of a story has lines on several portions, and stalls in one of them.
        let end = self.ledger.layers().as_slice().last().map_or(PlayTime::ZERO, |layer| layer.end);
        let is_here = |line: &Line| {
            let player = line.player().filter(|player| player.id == Some(id));
            let position = player.and_then(|it| playback.position.checked_sub(it.title_start));
            position.is_some_and(|position| PlayTime::from(position) <= end)
        };
        if playback.state == PlayerState::Stalled && self.lines.iter().any(is_here) {
            self.tally.stalls += u64::from(since.is_none());
            self.stalled_players.push((id, now));
        }
        let has_line = |id| self.lines.iter().any(|line| line.player_id() == Some(id));
        self.stalled_players.retain(|(id, _)| has_line(*id));
    }
}
