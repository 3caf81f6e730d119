//! What a scan leaves out: the sender's own files, the operator's patterns, and the clutter of NASes and desktops.

use std::collections::HashSet;
use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use wildmatch::WildMatch;

use crate::library::nfc;
use crate::state::{FileId, State};

/// Files and folders that every scan leaves out, matched in any letter case. A `*` may only be first or last. Names
/// that begin with a dot are left out too, which covers `.Trash-1000`, `.snapshot`, `.zfs` and rsync's partial files.
const BUILT_IN: &[&str] = &[
    // Synology, QNAP, NetApp and Netatalk.
    "#recycle",
    "#snapshot",
    "@eaDir",
    "@tmp",
    "@sharebin",
    "@sharesnap",
    "@Recycle",
    "@Recently-Snapshot",
    "@Transcode",
    "~snapshot",
    "Network Trash Folder",
    "Temporary Items",
    // Windows, macOS and Linux.
    "$RECYCLE.BIN",
    "RECYCLER",
    "System Volume Information",
    "DfsrPrivate",
    "Thumbs.db",
    "desktop.ini",
    "~$*",
    "__MACOSX",
    "Icon\r",
    "lost+found",
    // Downloads and copies that are not finished.
    "*.part",
    "*.part.json",
    "*.partial",
    "*.filepart",
    "*.crdownload",
    "*.download",
    "*.tmp",
    "*.!qB",
    "*.!ut",
    "*.!sync",
    "*.aria2",
    "*.ytdl",
    "~syncthing~*",
];

/// One of the operator's `--exclude` patterns.
#[derive(Debug)]
struct ExcludePattern {
    /// The pattern as the operator wrote it.
    text: String,
    glob: WildMatch,
    /// Whether the pattern has a `/`, and so is matched against the whole relative path, not its last component.
    is_for_path: bool,
    has_matched: AtomicBool,
}

impl ExcludePattern {
    fn new(text: &str) -> Self {
        let plain = nfc(text.trim_end_matches('/'));
        let glob = plain.trim_start_matches("./").trim_start_matches('/');
        Self {
            text: text.into(),
            glob: WildMatch::new_case_insensitive(glob),
            is_for_path: plain.contains('/'),
            has_matched: AtomicBool::new(false),
        }
    }
}

/// What the config adds to the built-in exclusions.
#[derive(Debug, Default)]
pub(crate) struct Exclusions {
    patterns: Vec<ExcludePattern>,
    /// The patterns of titles that are given a `bitrate`. A side file that matches one is a title, whatever it holds.
    with_bitrate: Vec<WildMatch>,
    state_dir: Option<PathBuf>,
    /// Files that must never be offered: the state folder's contents, the secret and the config.
    private: Vec<PathBuf>,
}

impl Exclusions {
    /// `private` has the files, apart from the state, that must never be offered.
    pub(crate) fn new(
        patterns: &[String],
        state_dir: Option<PathBuf>,
        private: impl IntoIterator<Item = PathBuf>,
    ) -> Self {
        let state = state_dir.iter().flat_map(|dir| State::entries(dir));
        let private = state.chain(private).collect();
        let patterns = patterns.iter().map(|text| ExcludePattern::new(text)).collect();
        Self { patterns, with_bitrate: Vec::new(), state_dir, private }
    }

    /// Sets the patterns of the titles to which the config gives a `bitrate`.
    pub(crate) fn with_bitrate_for(self, patterns: Vec<WildMatch>) -> Self {
        Self { with_bitrate: patterns, ..self }
    }

    pub(super) fn has_bitrate(&self, name: &str) -> bool {
        self.with_bitrate.iter().any(|pattern| pattern.matches(name))
    }

    /// Whether an `--exclude` pattern matches `name`, a `/`-separated path relative to the scan's root.
    pub(super) fn excludes(&self, name: &str) -> bool {
        let file_name = name.rsplit('/').next().unwrap_or(name);
        let mut is_excluded = false;
        for pattern in &self.patterns {
            if pattern.glob.matches(if pattern.is_for_path { name } else { file_name }) {
                pattern.has_matched.store(true, Relaxed);
                is_excluded = true;
            }
        }
        is_excluded
    }

    /// The patterns that have matched nothing in any scan so far.
    pub(crate) fn unmatched(&self) -> impl Iterator<Item = &str> {
        self.patterns.iter().filter(|it| !it.has_matched.load(Relaxed)).map(|it| it.text.as_str())
    }

    /// Looks up the private files afresh, since any of them may have been created or replaced since the last scan.
    pub(super) fn private_files(&self) -> PrivateFiles {
        let id = |path: &PathBuf| FileId::of(&path.metadata().ok()?);
        PrivateFiles {
            state_dir: self.state_dir.as_ref().and_then(id),
            ids: self.private.iter().filter_map(id).collect(),
            paths: self.private.iter().filter_map(|path| path.canonicalize().ok()).collect(),
        }
    }
}

/// Whether a file or a folder with this name is left out of every library.
pub(super) fn is_built_in(name: &str) -> bool {
    let name = name.as_bytes();
    let matches = |pattern: &&str| {
        let (part, text) = match pattern.as_bytes() {
            [b'*', end @ ..] => (name.get(name.len().saturating_sub(end.len())..), end),
            [start @ .., b'*'] => (name.get(..start.len()), start),
            whole => (Some(name), whole),
        };
        part.is_some_and(|part| part.eq_ignore_ascii_case(text))
    };
    name.starts_with(b".") || BUILT_IN.iter().any(matches)
}

/// Recognises the sender's own files, by whatever path or link they are reached.
#[derive(Debug)]
pub(super) struct PrivateFiles {
    state_dir: Option<FileId>,
    /// Their inodes, which catch hard links and bind mounts.
    ids: HashSet<FileId>,
    /// Their canonical paths, which catch symbolic links to something inside a private folder.
    paths: Vec<PathBuf>,
}

impl PrivateFiles {
    pub(super) fn is_state_dir(&self, folder: &Metadata) -> bool {
        self.state_dir.is_some() && FileId::of(folder) == self.state_dir
    }

    /// Whether `path` is private. Pass false for `may_be_linked` only for a non-symlink in a checked folder.
    pub(super) fn contains(&self, path: &Path, metadata: &Metadata, may_be_linked: bool) -> bool {
        let id = FileId::of(metadata);
        let is_inside = |real: PathBuf| self.paths.iter().any(|private| real.starts_with(private));
        id.is_some_and(|id| self.ids.contains(&id))
            || ((may_be_linked || id.is_none()) && path.canonicalize().is_ok_and(is_inside))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_with_a_slash_is_for_the_whole_path_and_any_other_for_each_name() {
        let patterns = ["drafts/", "*.ISO", "/old", "year 1/raw*", "Ame\u{301}lie*"];
        let exclusions = Exclusions::new(&patterns.map(String::from), None, []);
        for name in ["a/Drafts", "a/b.iso", "old", "year 1/raw takes", "a/Am\u{e9}lie.mp4"] {
            assert!(exclusions.excludes(name), "{name}");
        }
        for name in ["drafts.mp4", "a/old", "year 2/raw", "b.iso.mp4"] {
            assert!(!exclusions.excludes(name), "{name}");
        }
    }
}
