//! A title's readers, and the [`Playout`] of each, as they come, seek, pause and go.

use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{Moment, PlayTime, Speed};

use super::frames::Frames;
use super::player::{Playback, PlayerId};
use super::playout::{Conditions, Playout, ReadRequest, ReaderId, Start};
use super::stalls::Stalls;

/// A playout whose reader has gone is kept until another has been read for this long. Players drop a connection to
/// probe the end of the file, and then come back.
const LINGER: Duration = Duration::from_secs(10);
/// The most playouts without a reader.
const MAX_LINGERING: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct Readers {
    playouts: Vec<Playout>,
    stalls: Stalls,
    /// Whether the sender announces a load that leaves no room for more than players are known to need.
    pub(crate) sender_is_busy: bool,
    /// Whether its last grant of a lease said the same.
    pub(super) grant_was_tight: bool,
    /// Whether players read all of this title before they play any of it.
    pub(crate) read_whole_on_opening: bool,
}

impl Readers {
    pub(super) fn playouts(&self) -> &[Playout] {
        &self.playouts
    }

    pub(super) fn playouts_mut(&mut self) -> &mut [Playout] {
        &mut self.playouts
    }

    /// The playouts that have a reader.
    pub(super) fn attached(&self) -> impl Iterator<Item = &Playout> {
        self.playouts.iter().filter(|playout| playout.attached)
    }

    /// The playouts that have a reader, and are not downloads.
    pub(super) fn playing(&self) -> impl Iterator<Item = &Playout> {
        self.attached().filter(|playout| !playout.is_download())
    }

    pub(super) fn get(&self, id: LeaseId) -> Option<&Playout> {
        self.playouts.iter().find(|playout| playout.id == id)
    }

    pub(super) fn get_mut(&mut self, id: LeaseId) -> Option<&mut Playout> {
        self.playouts.iter_mut().find(|playout| playout.id == id)
    }

    pub(super) fn stalls(&self) -> &Stalls {
        &self.stalls
    }

    /// Each reader's next frame.
    pub(crate) fn cursors(&self) -> impl Iterator<Item = FrameIndex> {
        self.attached().map(|playout| playout.frames.start)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.attached().next().is_none()
    }

    pub(crate) fn has_download(&self) -> bool {
        self.playouts.iter().any(Playout::is_download)
    }

    /// The speed that the fastest reader is provided for.
    pub(crate) fn speed(&self) -> Option<Speed> {
        self.attached().map(Playout::speed).max()
    }

    /// When the earliest reader is to begin; never, if there is none.
    pub(crate) fn begins(&self) -> Moment {
        self.attached().map(|playout| playout.planned).min().unwrap_or(Moment::NEVER)
    }

    /// Whether the sender has room for more than players are known to need.
    pub(super) fn has_spare_capacity(&self) -> bool {
        !self.sender_is_busy && !self.grant_was_tight
    }

    #[inline]
    pub(super) fn conditions(&self, frames: &Frames) -> Conditions {
        Conditions {
            frame_bytes: frames.layout().frame_bytes() as u64,
            spare_capacity: self.has_spare_capacity(),
            read_whole_on_opening: self.read_whole_on_opening,
        }
    }

    /// A reader that begins where another left off continues that playout, since some players ask for a file piece by
    /// piece. Anywhere else is a seek, and gets a new playout with an id from `new_id`.
    pub(super) fn open(
        &mut self,
        now: Moment,
        request: ReadRequest,
        timeline: Option<&Timeline>,
        new_id: impl FnOnce() -> LeaseId,
    ) {
        let is_continued = |playout: &Playout| {
            matches!(request.start, Start::After(_))
                && playout.player() == request.player.as_ref()
                && !playout.attached
                && playout.frames.start.0.abs_diff(request.frames.start.0) <= 1
        };
        let mut playout = match self.playouts.iter().position(is_continued) {
            Some(place) => self.playouts.swap_remove(place),
            None => {
                let mut new = Playout::new(now, new_id(), &request);
                if let Some(sharing) = self.playouts.iter().find(|it| it.shares_whole_opening()) {
                    new.inherit_opening(sharing);
                }
                new
            }
        };
        playout.reader = request.reader;
        playout.frames = request.frames;
        playout.attached = true;
        playout.since = now;
        if let Some(timeline) = timeline {
            playout.locate(timeline);
            playout.hold_back(now, timeline.play_time(playout.frames.start));
        }
        if let (None, Start::After(wait)) = (self.stalls.start_delay, request.start) {
            playout.is_first = true;
            self.stalls.handle_first_reader(now, wait, playout.player_id());
        }
        self.playouts.push(playout);
    }

    #[inline]
    pub(super) fn handle_progress(&mut self, now: Moment, reader: ReaderId, next: FrameIndex) {
        if let Some(playout) = self.playouts.iter_mut().find(|it| it.reader == reader) {
            playout.handle_progress(now, next);
        }
    }

    pub(super) fn close(&mut self, now: Moment, reader: ReaderId) {
        if let Some(playout) = self.playouts.iter_mut().find(|it| it.reader == reader) {
            playout.attached = false;
            playout.since = now;
        }
        let lingering = || self.playouts.iter().enumerate().filter(|(_, it)| !it.attached);
        if lingering().count() > MAX_LINGERING
            && let Some((oldest, _)) = lingering().min_by_key(|(_, playout)| playout.since)
        {
            self.playouts.swap_remove(oldest);
        }
    }

    /// Closes a reader, and does not keep its playout.
    pub(super) fn remove(&mut self, reader: ReaderId) {
        self.playouts.retain(|playout| playout.reader != reader);
    }

    /// Drops the playouts that have lingered for long enough.
    #[inline]
    pub(super) fn expire(&mut self, now: Moment) {
        if self.playouts.len() > 1 && self.attached().any(|it| it.since + LINGER <= now) {
            self.playouts.retain(|playout| playout.attached || playout.since + LINGER > now);
        }
    }

    /// Places each playout on the timeline, if there is one, so that all it lacks is looked at again.
    pub(super) fn locate(&mut self, frames: &Frames) {
        if let Some(timeline) = frames.timeline() {
            self.playouts.iter_mut().for_each(|playout| playout.locate(timeline));
        }
    }

    /// Catches up with readers that have paused or raced ahead. Returns whether any lease is outdated.
    #[inline]
    pub(super) fn follow(&mut self, now: Moment, frames: &Frames) -> bool {
        let conditions = self.conditions(frames);
        let mut is_outdated = false;
        for playout in self.playouts.iter_mut().filter(|playout| !playout.frames.is_empty()) {
            let next = playout.frames.start;
            let play_time = frames.timeline().map(|timeline| timeline.play_time(next));
            is_outdated |= playout.follow(now, play_time, frames.map().holds(next), conditions);
        }
        is_outdated
    }

    #[inline]
    pub(super) fn handle_frame(&mut self, now: Moment, frame: FrameIndex, play_time: PlayTime) {
        for playout in &mut self.playouts {
            if let Some(lateness) = playout.handle_arrival(now, frame, play_time) {
                self.stalls.handle_late_frame(lateness, playout.is_first);
            }
        }
    }

    /// Passes a report to the player's playouts, in a title that ends at `end`. Returns whether any lease is outdated.
    pub(super) fn handle_playback(
        &mut self,
        now: Moment,
        id: PlayerId,
        playback: Playback,
        end: PlayTime,
    ) -> bool {
        let (mut is_outdated, mut is_here) = (false, false);
        for playout in self.playouts.iter_mut().filter(|it| it.player_id() == Some(id)) {
            is_outdated |= playout.handle_playback(now, &playback);
            let position =
                playout.player().and_then(|it| playback.position.checked_sub(it.title_start));
            is_here |= position.is_some_and(|position| PlayTime::from(position) <= end);
        }
        self.stalls.handle_report(now, id, playback.state, is_here);
        self.stalls.retain_players(|id| self.playouts.iter().any(|it| it.player_id() == Some(id)));
        is_outdated
    }

    /// Makes a playout leave its opening to multicast; see [`Playout::share_opening`].
    pub(super) fn share_opening(&mut self, now: Moment, id: LeaseId, fetched: Duration) -> bool {
        let Some(playout) = self.get_mut(id) else { return false };
        let is_shared = playout.share_opening(now, fetched);
        if is_shared && playout.is_first && playout.shares_whole_opening() {
            self.stalls.start_delay = Some(playout.shared_start_delay(now));
        }
        is_shared
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::viewer::tests::at;

    #[test]
    fn a_reader_continues_a_playout_where_it_left_off_and_gets_a_new_one_elsewhere() {
        let mut readers = Readers::default();
        let ids = [(1, 0), (2, 10), (3, 50)].map(|(number, first)| {
            let (reader, frames) = (ReaderId(number), FrameIndex(first)..FrameIndex(99));
            let start = Start::After(Duration::ZERO);
            readers.open(at(0), ReadRequest { reader, frames, start, player: None }, None, || {
                LeaseId(number)
            });
            let id = readers.attached().next().unwrap().id;
            readers.handle_progress(at(0), reader, FrameIndex(first + 10));
            readers.close(at(0), reader);
            id.0
        });
        assert_eq!(ids, [1, 1, 3]);
    }

    #[test]
    fn a_shared_opening_delays_another_playout_once_however_often_that_is_continued() {
        let mut readers = Readers::default();
        let open = |readers: &mut Readers, number| {
            let (reader, frames) = (ReaderId(number), FrameIndex(0)..FrameIndex(99));
            let request =
                ReadRequest { reader, frames, start: Start::After(Duration::ZERO), player: None };
            readers.open(at(0), request, None, || LeaseId(number));
            readers.playouts.last().unwrap().deadline(PlayTime::ZERO).unwrap()
        };
        let alone = open(&mut readers, 1);
        assert!(readers.share_opening(at(0), LeaseId(1), Duration::ZERO));
        let delayed = open(&mut readers, 2);
        readers.close(at(0), ReaderId(2));
        assert!(delayed > alone);
        assert_eq!(open(&mut readers, 3), delayed);
    }
}
