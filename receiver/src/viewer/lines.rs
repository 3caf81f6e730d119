//! Readers come, move and go. This decides which lines they are on, and what is kept for them.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::{FrameIndex, Stripe};
use fuzzycast_common::units::{Moment, PlayTime, Speed};

use super::leasing::Leasing;
use super::line::Line;
use super::{Player, ReaderId, Start, Viewer};

/// A line outlives its reader until another has been read for this long. Players drop a
/// connection to probe the end of the file, and then come back.
const LINGER: Duration = Duration::from_secs(10);
/// The most lines without a reader.
const MAX_LINGERING: usize = 16;

impl Viewer {
    /// A reader wants these frames in order.
    ///
    /// If it begins where another reader left off, it continues that line: some players ask for
    /// a file piece by piece. Anywhere else is a seek, and draws a new one.
    pub fn handle_open(
        &mut self,
        now: Moment,
        reader: ReaderId,
        frames: Range<FrameIndex>,
        start: Start,
    ) {
        self.handle_open_for(now, reader, frames, start, None);
    }

    /// The same, for a reader that may be a media player.
    pub fn handle_open_for(
        &mut self,
        now: Moment,
        reader: ReaderId,
        frames: Range<FrameIndex>,
        start: Start,
        player: Option<Player>,
    ) {
        if self.cursors().next().is_none() {
            self.admission.handle_first_reader(now, start);
        }
        let left_off = |line: &Line| {
            matches!(start, Start::After(_))
                && line.player() == player.as_ref()
                && !line.attached
                && line.frames.start.0.abs_diff(frames.start.0) <= 1
        };
        let mut line = match self.lines.iter().position(left_off) {
            Some(place) => self.lines.swap_remove(place),
            None => {
                Line::new(now, LeaseId(self.rng.u64(..)), reader, frames.clone(), start, player)
            }
        };
        (line.reader, line.frames, line.since, line.attached) = (reader, frames.clone(), now, true);
        if let Some(timeline) = &self.timeline {
            line.locate(timeline);
            line.hold_back(now, timeline.play_time(frames.start));
        }
        if let (None, Start::After(wait)) = (self.tally.start_delay, start) {
            (line.first, self.tally.start_delay) = (true, Some(wait));
            self.starting = line.player_id().map(|id| (id, now));
        }
        if let Some(sharing) = self.lines.iter().find(|other| other.shares_whole_opening()) {
            line.inherit_opening(sharing);
        }
        self.lines.push(line);
        self.look_again();
        if start == Start::After(Duration::ZERO) {
            self.repair.hurry(frames.start);
        }
        self.settle(now);
    }

    /// A reader has taken every frame before `next`.
    #[inline]
    pub fn handle_progress(&mut self, now: Moment, reader: ReaderId, next: FrameIndex) {
        if let Some(line) = self.line_mut(reader) {
            line.frames.start = next;
            line.active = now;
        }
        self.settle(now);
    }

    /// A reader has gone.
    pub fn handle_close(&mut self, now: Moment, reader: ReaderId) {
        if let Some(line) = self.line_mut(reader) {
            (line.attached, line.since) = (false, now);
        }
        self.look_again();
        let lingering = || (0..).zip(&self.lines).filter(|(_, line)| !line.attached);
        if lingering().count() > MAX_LINGERING
            && let Some((oldest, _)) = lingering().min_by_key(|(_, line)| line.since)
        {
            self.lines.swap_remove(oldest);
        }
        self.settle(now);
    }

    /// A reader has gone, and nobody will come back to its line.
    pub(crate) fn handle_abandon(&mut self, reader: ReaderId) {
        self.lines.retain(|line| line.reader != reader);
        self.look_again();
    }

    /// When a reader needs a frame with this play time.
    #[inline]
    pub fn deadline(&self, reader: ReaderId, play_time: PlayTime) -> Option<Moment> {
        self.lines.iter().find(|line| line.reader == reader)?.deadline(play_time)
    }

    /// The speed that the fastest reader is provided for.
    pub(crate) fn speed(&self) -> Option<Speed> {
        self.lines.iter().filter(|line| line.attached).map(Line::speed).max()
    }

    /// Where each reader is.
    pub(crate) fn cursors(&self) -> impl Iterator<Item = FrameIndex> {
        self.lines.iter().filter(|line| line.attached).map(|line| line.frames.start)
    }

    pub(super) fn look_again(&mut self) {
        self.leasing.iter_mut().for_each(Leasing::look_again);
        self.claiming.look_again();
        self.hearing.has_news = true;
    }

    fn line_mut(&mut self, reader: ReaderId) -> Option<&mut Line> {
        self.lines.iter_mut().find(|line| line.reader == reader)
    }

    /// Whether the rewind window takes in the whole title. Then what a reader has skipped is still
    /// heard and kept, so that going back costs the sender less. A title that limits its viewers'
    /// ports or buffers has neither to spare for that.
    #[inline]
    fn keeps_everything(&self) -> bool {
        self.rewind_frames >= self.layout.frame_count()
            && self.reach.is_none()
            && self.pickup.concurrency.is_none()
            && self.pickup.lookahead.is_none()
    }

    /// Forgets lines that have lingered, and lets go of the frames that no line can come back to.
    #[inline]
    fn settle(&mut self, now: Moment) {
        if self.lines.len() > 1 {
            let steady = self.lines.iter().any(|line| line.attached && line.since + LINGER <= now);
            self.lines.retain(|line| line.attached || !steady || line.since + LINGER > now);
        }
        if self.keeps_everything() {
            return;
        }
        let Some(hindmost) = self.lines.iter().map(|line| line.frames.start).min() else { return };
        // The rewind window keeps frames that are here already. It never asks for more.
        // A frame that has been played may yet be needed to mend the rest of its stripe.
        let stripe = if self.pickup.parity > 0 { Stripe::MAX_FRAMES.into() } else { 0 };
        let kept = if self.reach.is_some() { 0 } else { self.rewind_frames.max(stripe) };
        let window = FrameIndex(hindmost.0.saturating_sub(kept));
        let mut floor = self.ledger.floor().clamp(window, hindmost);
        while floor < hindmost && self.timeline.is_some() && !self.ledger.holds(floor) {
            floor = floor.next();
        }
        self.ledger.move_floor(floor, self.timeline.is_some());
        self.mending.forget_before(self.ledger.floor());
    }

    /// Brings each line up to date with its reader, who may have paused or raced ahead.
    #[inline]
    pub(super) fn follow_readers(&mut self, now: Moment) {
        let (conditions, mut moved) = (self.conditions(), false);
        for line in self.lines.iter_mut().filter(|line| !line.frames.is_empty()) {
            let next = self.timeline.as_ref().map(|timeline| timeline.play_time(line.frames.start));
            moved |= line.follow(now, next, self.ledger.holds(line.frames.start), conditions);
        }
        if moved {
            self.leasing.iter_mut().for_each(Leasing::look_again);
        }
    }
}
