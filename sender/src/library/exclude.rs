//! What a scan leaves out: the sender's own files, the operator's patterns, and what NASes, desktops
//! and sync tools leave in a folder.

use std::collections::HashSet;
use std::fs::Metadata;
use std::path::{Path, PathBuf};

use wildmatch::WildMatch;

use super::names::nfc;
use crate::state::{FileId, State};

/// Names of files and folders, in any letter case. Hidden ones are left out too, which covers `.Trash-1000`,
/// `.snapshot`, `.zfs`, `.stversions`, `.AppleDouble` and rsync's temporary files. A `*` may only be first or
/// last.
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

#[derive(Debug, Default)]
pub(crate) struct Exclusions {
    /// For a file's or a folder's own name,
    names: Vec<WildMatch>,
    /// and for its path below the operator's.
    paths: Vec<WildMatch>,
    /// For the titles that have a `bitrate`, with which a poster or a note is a title too.
    with_bitrate: Vec<WildMatch>,
    state_dir: Option<PathBuf>,
    /// The state folder's contents, the secret and the config.
    private: Vec<PathBuf>,
}

impl Exclusions {
    /// `private` has the files, apart from the state, that must never be offered.
    pub(crate) fn new(
        patterns: &[String],
        state_dir: Option<PathBuf>,
        private: impl IntoIterator<Item = PathBuf>,
    ) -> Self {
        let state = state_dir.iter().flat_map(|dir| State::ENTRIES.map(|entry| dir.join(entry)));
        let mut exclusions =
            Self { private: state.chain(private).collect(), state_dir, ..Self::default() };
        for pattern in patterns {
            let pattern = nfc(pattern.trim_end_matches('/'));
            let list =
                if pattern.contains('/') { &mut exclusions.paths } else { &mut exclusions.names };
            let pattern = pattern.trim_start_matches("./").trim_start_matches('/');
            list.push(WildMatch::new_case_insensitive(pattern));
        }
        exclusions
    }

    /// The same, for a config that gives a `bitrate` to the titles that match these patterns.
    pub(crate) fn with_bitrate_for(self, patterns: Vec<WildMatch>) -> Self {
        Self { with_bitrate: patterns, ..self }
    }

    pub(super) fn has_bitrate(&self, name: &str) -> bool {
        self.with_bitrate.iter().any(|pattern| pattern.matches(name))
    }

    /// `name` is a path below one of the operator's, with `/` between its parts.
    pub(super) fn excludes(&self, name: &str) -> bool {
        let own = name.rsplit('/').next().unwrap_or(name);
        self.names.iter().any(|it| it.matches(own)) || self.paths.iter().any(|it| it.matches(name))
    }

    /// Looks the private files up as they are now, since any may have been made or replaced.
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

/// The sender's own files, by whatever path or link they are reached.
#[derive(Debug)]
pub(super) struct PrivateFiles {
    state_dir: Option<FileId>,
    /// These find hard links and bind mounts,
    ids: HashSet<FileId>,
    /// and these find symbolic links to something inside a private folder.
    paths: Vec<PathBuf>,
}

impl PrivateFiles {
    pub(super) fn is_state_dir(&self, folder: &Metadata) -> bool {
        self.state_dir.is_some() && FileId::of(folder) == self.state_dir
    }

    /// `may_be_linked` is false only if the path's folder has been checked, and the path is no symbolic link.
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
        let patterns =
            ["drafts/", "*.ISO", "/old", "year 1/raw*", "Ame\u{301}lie*"].map(String::from);
        let exclusions = Exclusions::new(&patterns, None, []);
        for name in ["a/Drafts", "a/b.iso", "old", "year 1/raw takes", "a/Am\u{e9}lie.mp4"] {
            assert!(exclusions.excludes(name), "{name}");
        }
        for name in ["drafts.mp4", "a/old", "year 2/raw", "b.iso.mp4"] {
            assert!(!exclusions.excludes(name), "{name}");
        }
    }
}
