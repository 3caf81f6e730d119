//! One file from look to look, and whether it has settled.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::scan::Source;

/// A file that has not changed for this long is taken to be whole.
pub(super) const QUIET: Duration = Duration::from_millis(300);
/// A slow recording is written in lumps. It must be quiet for this many times its longest pause,
const PAUSES: u32 = 4;
/// where a pause is at most this long. After longer, the file had been finished, and this is another writing.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A report is due when a file's phase changes, so one that grows for hours causes three at most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// It was new or changed at the last look.
    Changed,
    /// It was unsettled at the look before that too.
    Writing,
    /// The same, and its size has changed meanwhile, so its title is withdrawn.
    Resizing,
    Settled,
}

/// Whether a file is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// It may be a title, and is reported for as long as its path has a file.
    Candidate,
    /// It has the extension of a poster or a note, and its first bytes have not been read.
    Unread,
    /// They have, and it is no film.
    Other,
}

#[derive(Debug)]
pub(super) struct Found {
    /// Its path below the operator's, in NFC.
    pub(super) name: Arc<str>,
    pub(super) source: Arc<Source>,
    pub(super) phase: Phase,
    pub(super) content: Content,
    /// The number of the last look that found it.
    pub(super) look: u64,
    /// When it was first seen as it is, and how long it must stay so.
    changed: Moment,
    quiet: Duration,
}

impl Found {
    /// Its content is [`Content::Unread`].
    pub(super) fn new(now: Moment, name: &str, source: Source) -> Self {
        Self {
            name: name.into(),
            source: Arc::new(source),
            phase: Phase::Changed,
            content: Content::Unread,
            look: 0,
            changed: now,
            quiet: QUIET,
        }
    }

    /// Takes in another look at its path, and says whether that needs a report. A change may have been made up
    /// to `lag` before `now`.
    pub(super) fn update(&mut self, now: Moment, lag: Duration, source: Source) -> bool {
        let before = self.phase;
        if *self.source == source {
            if now >= self.changed + self.quiet {
                self.phase = Phase::Settled;
            } else if before == Phase::Changed {
                self.phase = Phase::Writing;
            }
            return self.phase != before;
        }
        let (file, was, pause) = (source.file(), self.source.file(), now - self.changed);
        let has_grown = file.id == was.id && file.stamp.size > was.stamp.size;
        // A file that has changed at each look so far has shown no pause.
        self.quiet = match (has_grown && pause <= LONGEST_PAUSE + lag, before) {
            (true, Phase::Settled) => self.quiet.max(pause.min(LONGEST_PAUSE) * PAUSES),
            (true, _) => self.quiet,
            (false, _) => QUIET,
        };
        self.phase = match (before, source.size() == self.source.size()) {
            (Phase::Settled, _) => Phase::Changed,
            (Phase::Changed | Phase::Writing, true) => Phase::Writing,
            _ => Phase::Resizing,
        };
        let is_replaced = file.id != was.id;
        if self.content == Content::Other && (is_replaced || !source.is_written_as(&self.source)) {
            self.content = Content::Unread;
        }
        let is_news = self.phase != before || !source.has_paths_of(&self.source);
        self.changed = now;
        self.source = Arc::new(source);
        is_news
    }
}
