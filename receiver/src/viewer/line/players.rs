//! What a line does for a media player: follows its reports, and serves what it reads on opening.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Moment, PlayTime};

use super::Line;
use super::pace::{Pace, Progress};
use super::slope::Slope;
use crate::viewer::Playback;

/// A player that only wants a header has hung up within this time, and until then gets only this
/// many frames. Without that, the sockets' buffers would take a few hundred kilobytes.
const HEADER_TIME: Duration = Duration::from_millis(15);
const HEADER_FRAMES: u32 = 2;
/// A player that has waited this long gets whatever it reads. Most have begun to play by then, and
/// would only fill their caches by unicast.
const PATIENCE: Duration = Duration::from_millis(150);
/// A player that jumps no further than this past what it has read may get there by reading on.
const READ_ON: Duration = Duration::from_secs(30);
/// mpv and VLC do not seek until the read that they are in has returned. This many frames end it.
const FLUSH_FRAMES: u32 = 4;
/// A player that reports may have left a connection open and unread. That shows after this long.
const IDLE: Duration = Duration::from_secs(1);
/// A line that is behind its player by less than this is left alone, as reports take time.
const TOLERANCE: Duration = Duration::from_millis(250);

/// What a line needs to know of its viewer, to serve a player.
#[derive(Clone, Copy)]
pub(in crate::viewer) struct Conditions {
    pub(in crate::viewer) frame_bytes: u64,
    /// Whether the sender has room for more than players are known to need.
    pub(in crate::viewer) spare_capacity: bool,
    /// Whether players read all of the title before they play any of it.
    pub(in crate::viewer) read_whole_on_opening: bool,
}

impl Line {
    /// The frames that are fetched for a player because it is reading, whenever they play: half as
    /// many as it has taken, up to a megabyte or so. So a probe costs about what it reads, and a
    /// longer read gets 1.5 times as much in each round trip as in the last.
    pub(in crate::viewer) fn window(&self, conditions: Conditions) -> Range<FrameIndex> {
        /// Enough to keep every request busy.
        const FRAMES: u32 = 32;
        const BYTES: u64 = 1 << 20;
        let Range { start, end } = self.frames;
        let most = FRAMES.max((BYTES / conditions.frame_bytes) as u32);
        let taken = start.0.saturating_sub(self.opened.0);
        let size = if self.player.is_some() { (taken / 2).clamp(1, most) } else { 1 };
        start..end.min(FrameIndex(start.0 + size))
    }

    /// When a frame is to be fetched, given how its reader is reading.
    #[inline]
    pub(in crate::viewer) fn request_at(
        &self,
        frame: FrameIndex,
        play_time: PlayTime,
        conditions: Conditions,
    ) -> Moment {
        let shared_from = self.shared_from(play_time).unwrap_or(Moment::ZERO);
        match self.pace() {
            None => self.fetch_at(play_time),
            Some(_) if self.shares_whole_opening() && self.offset(play_time) < Self::OPENING => {
                shared_from
            }
            Some(_) if !self.window(conditions).contains(&frame) => {
                shared_from.max(self.play.time_of(self.offset(play_time)) - self.lead())
            }
            Some(_) if frame < self.flush_end || self.is_opening(frame, play_time, conditions) => {
                self.fetch_at(play_time).min(self.planned)
            }
            Some(pace) => {
                let patience =
                    if self.reads_whole_title(conditions) { Duration::ZERO } else { PATIENCE };
                self.fetch_at(play_time).min(pace.waiting_since() + patience)
            }
        }
    }

    /// Until then a frame is not fetched, however soon it plays, since the player may only be probing.
    #[inline]
    pub(in crate::viewer) fn probe_ends(
        &self,
        frame: FrameIndex,
        conditions: Conditions,
    ) -> Moment {
        if self.player.is_none() || frame.0.wrapping_sub(self.opened.0) < HEADER_FRAMES {
            Moment::ZERO
        } else if self.window(conditions).contains(&frame) {
            self.born + HEADER_TIME
        } else {
            self.born + Self::PROBE
        }
    }

    /// Whether its player is known to read all of the title before it plays.
    fn reads_whole_title(&self, conditions: Conditions) -> bool {
        conditions.read_whole_on_opening || self.player().is_some_and(|it| it.reads_whole_title)
    }

    /// Whether a player that does not report gets this frame as soon as it reads that far.
    fn is_opening(&self, frame: FrameIndex, play_time: PlayTime, conditions: Conditions) -> bool {
        let Some((player, Pace::Estimated(_))) = &self.player else { return false };
        self.reads_whole_title(conditions)
            || u64::from(frame.0) * conditions.frame_bytes < player.opening_bytes
            || (conditions.spare_capacity
                && !self.shares_whole_opening()
                && self.offset(play_time) < player.head_start)
    }

    /// Keeps up with the reader. `next` is the play time of its next frame, if that is known, and
    /// `is_here` whether that frame has come. Returns whether the line's lease is outdated.
    #[inline]
    pub(in crate::viewer) fn follow(
        &mut self,
        now: Moment,
        next: Option<PlayTime>,
        is_here: bool,
        conditions: Conditions,
    ) -> bool {
        let mut moved = false;
        if self.player.is_some() {
            self.reached = self.reached.max(next.unwrap_or_default());
            let progress = Progress {
                offset: self.offset(self.reached),
                is_opening: now >= self.planned
                    && self.is_opening(self.frames.start, self.reached, conditions),
                pushes_back: is_here,
            };
            if let Some((player, pace)) = &mut self.player {
                moved =
                    pace.update(now, &mut self.play, player, progress, conditions.spare_capacity);
            }
            if moved {
                self.revise(now);
            }
        }
        // A reader that is reading on to the target of a skip is behind its line, but has not paused.
        let may_be_skipping = self.is_reported() && now < self.active + IDLE;
        if let Some(next) = next.filter(|_| is_here && !may_be_skipping) {
            self.hold_back(now, next);
        }
        moved
    }

    /// Its player has reported. Returns whether the line's lease is outdated.
    ///
    /// The position only ever brings deadlines forward. A player's clock may start again where the
    /// file's timestamps do, and a line that went back with it would starve the player.
    pub(in crate::viewer) fn handle_playback(&mut self, now: Moment, playback: &Playback) -> bool {
        let speed = self.speed();
        let Some((player, pace)) = &mut self.player else { return false };
        if pace.handle_report(now, self.planned, *playback) {
            self.flush_end = FrameIndex(self.frames.start.0 + FLUSH_FRAMES);
        }
        let begins = self.position.map(|position| player.title_start + position.as_duration());
        self.play.set_speed(now, playback.speed);
        let mut moved = speed != playback.speed;

        if let Some(begins) =
            begins.filter(|_| self.attached && (self.chained || now >= self.planned))
        {
            let offset = playback.position.saturating_sub(begins);
            let at = now + playback.speed.time_for(begins.saturating_sub(playback.position));
            let is_within_reach = offset <= self.offset(self.reached) + READ_ON;
            if is_within_reach && at + TOLERANCE < self.play.time_of(offset) {
                self.play = Slope::through(at, offset, playback.speed);
                self.active = now;
                moved = true;
            }
        }
        if moved {
            self.revise(now);
        }
        moved
    }
}
