//! Tracks one file from scan to scan, to decide when it has settled: when it is no longer being written.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::library::TitleSource;

/// A file that has not changed for this long has settled.
pub(super) const QUIET: Duration = Duration::from_millis(300);
/// A slow recording is written in lumps, so it settles only after this many times its longest pause between writes.
const PAUSE_FACTOR: u32 = 4;
/// After a longer pause than this, the file is taken to have been finished and then written again.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// How far a file is from settling. Only a new phase is reported, so a file that grows for hours causes few reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SettlePhase {
    /// The last scan found the file new or changed.
    Changed,
    /// The file has been unsettled for two scans or more.
    Writing,
    /// As `Writing`, and the size has changed meanwhile, so the title is withdrawn.
    Resizing,
    Settled,
}

/// Whether a file may be a title. Only files that may be are reported to the library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Candidacy {
    /// A file stays in this state for as long as its path exists.
    MaybeTitle,
    /// A side file whose first bytes have not been read yet.
    Unread,
    /// A side file whose first bytes show that it is not a film.
    NotAFilm,
}

#[derive(Debug)]
pub(super) struct TrackedFile {
    /// The path relative to the scan's root, in NFC.
    pub(super) name: Arc<str>,
    pub(super) source: Arc<TitleSource>,
    pub(super) phase: SettlePhase,
    pub(super) candidacy: Candidacy,
    /// The number of the last scan that found the file.
    pub(super) last_scan: u64,
    /// When a scan last saw the file change, and how long it must then stay unchanged to settle.
    changed_at: Moment,
    settle_time: Duration,
}

impl TrackedFile {
    pub(super) fn new(now: Moment, name: &str, source: TitleSource) -> Self {
        Self {
            name: name.into(),
            source: Arc::new(source),
            phase: SettlePhase::Changed,
            candidacy: Candidacy::Unread,
            last_scan: 0,
            changed_at: now,
            settle_time: QUIET,
        }
    }

    /// Records what another scan found at the file's path, and returns whether the library needs a report of it. A
    /// change may have happened up to `lag` before `now`.
    pub(super) fn update(&mut self, now: Moment, lag: Duration, source: TitleSource) -> bool {
        let before = self.phase;
        if *self.source == source {
            if now >= self.changed_at + self.settle_time {
                self.phase = SettlePhase::Settled;
            } else if before == SettlePhase::Changed {
                self.phase = SettlePhase::Writing;
            }
            return self.phase != before;
        }
        let (file, was) = (source.file(), self.source.file());
        let pause = now - self.changed_at;
        let has_grown = file.id == was.id && file.stamp.size > was.stamp.size;
        if !has_grown || pause > LONGEST_PAUSE + lag {
            self.settle_time = QUIET;
        } else if before == SettlePhase::Settled {
            // The file seemed to have settled, but its writer had only paused.
            self.settle_time = self.settle_time.max(pause.min(LONGEST_PAUSE) * PAUSE_FACTOR);
        }
        self.phase = match (before, source.size() == self.source.size()) {
            (SettlePhase::Settled, _) => SettlePhase::Changed,
            (SettlePhase::Changed | SettlePhase::Writing, true) => SettlePhase::Writing,
            _ => SettlePhase::Resizing,
        };
        let is_rewritten = file.id != was.id || !source.is_written_as(&self.source);
        if self.candidacy == Candidacy::NotAFilm && is_rewritten {
            self.candidacy = Candidacy::Unread;
        }
        let needs_report = self.phase != before || !source.has_paths_of(&self.source);
        self.changed_at = now;
        self.source = Arc::new(source);
        needs_report
    }
}
