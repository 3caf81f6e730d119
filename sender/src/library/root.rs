//! One of the operator's paths from scan to scan: which files have settled, and which are out of reach.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use fuzzycast_common::units::Moment;

use super::exclude::Exclusions;
use super::mount::is_mounted;
use super::scan::{Scan, Source};
use super::{UNSETTLED, is_side_file};
use crate::state::{Device, FileId};

/// A file that has not changed for this long is taken to be whole.
pub(super) const QUIET: Duration = Duration::from_millis(300);
/// A slow recording is written in lumps. It must be quiet for this many times its longest pause,
const PAUSES: u32 = 4;
/// where a pause is at most this long. After longer, the file had been finished, and this is another writing.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Found {
    pub(super) source: Source,
    pub(super) is_settled: bool,
    /// When it was first seen as it is, and how long it must stay so.
    changed: Moment,
    quiet: Duration,
}

impl Found {
    fn after(old: Option<&Self>, now: Moment, source: Source) -> Self {
        let Some(old) = old else {
            return Self { source, is_settled: false, changed: now, quiet: QUIET };
        };
        if old.source == source {
            return Self {
                is_settled: old.is_settled || now >= old.changed + old.quiet,
                ..old.clone()
            };
        }
        let (file, was, pause) = (source.file(), old.source.file(), now - old.changed);
        let has_grown = file.id == was.id && file.stamp.size > was.stamp.size;
        // A file that has changed at each look so far has shown no pause.
        let quiet = match (has_grown && pause <= LONGEST_PAUSE, old.is_settled) {
            (true, true) => old.quiet.max(pause * PAUSES),
            (true, false) => old.quiet,
            (false, _) => QUIET,
        };
        Self { source, is_settled: false, changed: now, quiet }
    }
}

/// What is known of a path.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    /// By their paths below it.
    pub(super) files: BTreeMap<String, Found>,
    pub(super) skipped: BTreeMap<PathBuf, String>,
    /// Why some of the files could not be looked at.
    pub(super) trouble: Option<String>,
}

pub(super) struct Root {
    pub(super) path: PathBuf,
    pub(super) report: Report,
}

impl Root {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, report: Report::default() }
    }

    /// Scans it, and says whether the report has changed. A file that cannot be looked at keeps its
    /// place, except that with `forgets_lost_mounts` the files of a mount that is no longer there are gone.
    pub(super) fn look(
        &mut self,
        now: Moment,
        exclusions: &Exclusions,
        forgets_lost_mounts: bool,
        progress: &dyn Fn(),
    ) -> bool {
        let Scan { files, skipped, unread } = Scan::of(&self.path, exclusions, progress);
        let (old, mut new) = (&self.report, Report { skipped, ..Report::default() });
        for (name, source) in files {
            let before = old.files.get(&name);
            let found = Found::after(before, now, source);
            // Any file is seen changing once, which is no news.
            let is_being_written = !found.is_settled && before.is_some_and(|it| !it.is_settled);
            if is_being_written && !is_side_file(found.source.path()) {
                new.skipped.insert(found.source.path().to_owned(), UNSETTLED.into());
            }
            new.files.insert(name, found);
        }
        let mut mount_points = HashMap::new();
        for (name, found) in &old.files {
            if new.files.contains_key(name) {
                continue;
            }
            let file = found.source.file();
            let failure = file.path.ancestors().find_map(|path| unread.get_key_value(path));
            let trouble = match failure {
                Some((path, why)) => Some(format!("cannot read {}: {why}", path.display())),
                None if forgets_lost_mounts => None,
                None => mount_points
                    .entry((file.path.parent(), file.device()))
                    .or_insert_with(|| lost_mount(&file.path, file.device()?))
                    .as_ref()
                    .map(|point| format!("nothing is mounted at {} any more", point.display())),
            };
            if trouble.is_some() {
                new.files.insert(name.clone(), found.clone());
                new.trouble = new.trouble.or(trouble);
            }
        }
        new.skipped.extend(unread);
        std::mem::replace(&mut self.report, new) != self.report
    }
}

/// Where a file's mount was, if it has gone. That leaves an empty folder of another device above the file, or
/// above where a link on the way to it points.
fn lost_mount(file: &Path, device: Device) -> Option<PathBuf> {
    const MAX_LINKS: usize = 8;
    let follow = |path: &PathBuf| {
        let mut missing = path.ancestors().take_while(|it| !it.exists());
        missing.find_map(|link| Some(link.parent()?.join(link.read_link().ok()?)))
    };
    let target = std::iter::successors(Some(file.to_owned()), follow).take(MAX_LINKS).last()?;
    let (folder, metadata) = target.ancestors().find_map(|it| Some((it, it.metadata().ok()?)))?;
    let is_empty = || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    (FileId::of(&metadata)?.device != device && is_empty() && !is_mounted(device))
        .then(|| folder.to_owned())
}
