//! Walks the folders below one of the operator's paths once, and lists what is there.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use fuzzycast_common::units::Moment;

use super::exclude::{Exclusions, PrivateFiles, is_built_in};
use crate::library::names::{nfc, text_of};
use crate::library::{
    Candidate, StoryFile, Subtitles, TitleSource, explain, io_cause, is_side_file,
};
use crate::state::{Device, FileId};

/// The time and settings of one scan.
pub(super) struct ScanEnv<'a> {
    pub(super) now: Moment,
    pub(super) exclusions: &'a Exclusions,
    /// Whether the files of a file system that has been unmounted count as gone. Otherwise they count as unreachable.
    pub(super) forgets_lost_mounts: bool,
    /// Called between system calls that may hang, to show that the scan is not stuck.
    pub(super) progress: &'a dyn Fn(),
}

#[derive(Debug)]
pub(super) struct WalkedFile {
    /// The path relative to the scan's root, in NFC.
    pub(super) name: String,
    pub(super) source: TitleSource,
    /// False for a side file that the operator has not named or given a bitrate. Its first bytes then decide.
    pub(super) is_candidate: bool,
}

/// What one walk found, in no order.
#[derive(Debug, Default)]
pub(super) struct Walked {
    pub(super) files: Vec<WalkedFile>,
    /// The folders that were entered.
    pub(super) folders: Vec<(PathBuf, Option<FileId>)>,
    /// Every story file, whether or not it is valid.
    pub(super) stories: Vec<PathBuf>,
    /// The paths that were left out, each with the reason.
    pub(super) skipped: Vec<(PathBuf, String)>,
    /// The paths that could not be read, each with the reason. Nothing is known of the files at or below them.
    pub(super) unreadable: HashMap<PathBuf, String>,
    /// The file systems that the files and folders are on.
    pub(super) devices: HashSet<Device>,
    /// Whether the walk stopped at its limit of entries. A file that it did not find may then still exist.
    pub(super) is_cut_short: bool,
}

/// Walks each of `subtrees`, which are `root` or lie in folders that a walk of `root` enters, up to `room` entries.
pub(super) fn walk(root: &Path, subtrees: &[PathBuf], room: usize, env: &ScanEnv<'_>) -> Walked {
    let private = env.exclusions.private_files();
    let mut walk = Walk { root, env, private, room, found: Walked::default(), pending: Vec::new() };
    for subtree in subtrees {
        walk.visit_subtree(subtree);
        while let Some(folder) = walk.pending.pop()
            && !walk.found.is_cut_short
        {
            if let Err(error) = walk.enter(&folder) {
                walk.handle_error(folder.path, &error.into());
            }
        }
    }
    walk.found
}

struct PendingFolder {
    path: PathBuf,
    /// The folder's path relative to the root, with a trailing `/`. Empty for the root itself.
    prefix: String,
    id: Option<FileId>,
}

/// A walk in progress. It has one folder open at a time, and never holds a folder's whole list of names.
struct Walk<'a> {
    root: &'a Path,
    env: &'a ScanEnv<'a>,
    private: PrivateFiles,
    /// How many more files and folders the walk may record.
    room: usize,
    found: Walked,
    /// The folders that are yet to be entered.
    pending: Vec<PendingFolder>,
}

impl Walk<'_> {
    fn visit_subtree(&mut self, path: &Path) {
        let below = path.strip_prefix(self.root).unwrap_or(path);
        let mut parts = below.iter();
        if let Some(file_name) = parts.next_back() {
            let prefix: String = parts.map(|part| name_of(part) + "/").collect();
            self.visit(&prefix, file_name, || (path.to_owned(), path.symlink_metadata()));
        } else if let Err(error) = self.visit_root() {
            self.handle_error(self.root.to_owned(), &error);
        }
    }

    /// Visits the operator's path itself. If that is a file, the built-in exclusions do not apply to it.
    fn visit_root(&mut self) -> anyhow::Result<()> {
        let path = self.root.to_owned();
        let metadata = path.metadata()?;
        let name = path.iter().next_back().map(name_of).unwrap_or_default();
        if self.private.contains(&path, &metadata, true) {
            return Ok(());
        } else if metadata.is_dir() {
            self.add_folder(path, String::new(), &metadata);
        } else if !self.env.exclusions.excludes(&name) {
            self.add_file(&path, name, &metadata)?;
        }
        Ok(())
    }

    fn enter(&mut self, folder: &PendingFolder) -> io::Result<()> {
        let entries = folder.path.read_dir()?;
        self.found.folders.push((folder.path.clone(), folder.id));
        for entry in entries {
            let entry = entry?;
            self.visit(&folder.prefix, &entry.file_name(), || (entry.path(), entry.metadata()));
            if self.found.is_cut_short {
                break;
            }
        }
        Ok(())
    }

    /// Visits the entry `file_name` of the folder `prefix`. `stat` gives its path, and its metadata without following a
    /// link. `stat` is not called for an entry that is excluded by name, since that may be a mount that hangs.
    fn visit(
        &mut self,
        prefix: &str,
        file_name: &OsStr,
        stat: impl FnOnce() -> (PathBuf, io::Result<Metadata>),
    ) {
        (self.env.progress)();
        let file_name = nfc(text_of(file_name));
        let name = [prefix, &file_name].concat();
        if self.env.exclusions.excludes(&name) || is_built_in(&file_name) {
            return;
        }
        let (path, metadata) = stat();
        let result = match metadata {
            Ok(metadata) => self.add_entry(&path, name, metadata),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error.into()),
        };
        if let Err(error) = result {
            self.handle_error(path, &error);
        }
    }

    fn add_entry(&mut self, path: &Path, name: String, entry: Metadata) -> anyhow::Result<()> {
        let is_link = entry.is_symlink();
        let metadata = if is_link { path.metadata()? } else { entry };
        if self.private.contains(path, &metadata, is_link) || self.private.is_state_dir(&metadata) {
            return Ok(());
        } else if !metadata.is_dir() {
            return self.add_file(path, name, &metadata);
        }
        if is_link {
            let target = path.canonicalize()?;
            let mut above = path.ancestors().skip(1).take_while(|it| it.starts_with(self.root));
            let is_cycle = above.any(|folder| folder.canonicalize().is_ok_and(|it| it == target));
            ensure!(!is_cycle, "it links to a folder above it");
        }
        self.add_folder(path.to_owned(), name + "/", &metadata);
        Ok(())
    }

    fn add_folder(&mut self, path: PathBuf, prefix: String, metadata: &Metadata) {
        if self.take_room() {
            let id = FileId::of(metadata);
            self.found.devices.extend(id.map(|id| id.device));
            self.pending.push(PendingFolder { path, prefix, id });
        }
    }

    fn add_file(&mut self, path: &Path, name: String, metadata: &Metadata) -> anyhow::Result<()> {
        ensure!(metadata.is_file(), "it is not a regular file");
        if !self.take_room() {
            return Ok(());
        }
        let file = Candidate::new(path.to_owned(), metadata);
        self.found.devices.extend(file.device());
        let source = if StoryFile::is_story(&name) {
            self.found.stories.push(path.to_owned());
            self.read_story(file)?
        } else if Subtitles::is_subtitle_file(&name) {
            TitleSource::Subtitles(file, String::new())
        } else {
            TitleSource::Film(file)
        };
        let is_candidate =
            !is_side_file(path) || path == self.root || self.env.exclusions.has_bitrate(&name);
        self.found.files.push(WalkedFile { name, source, is_candidate });
        Ok(())
    }

    /// Reads a story file and finds its portions' files, which must lie within the story file's folder.
    fn read_story(&self, file: Candidate) -> anyhow::Result<TitleSource> {
        let mut portions = Vec::new();
        for (_, name, line) in StoryFile::read(&file.path)?.files() {
            let is_plain = |part| matches!(part, Component::Normal(_) | Component::CurDir);
            let is_inside = Path::new(name).components().all(is_plain);
            ensure!(is_inside, "line {line}: {name} is outside the story's folder");
            let path = file.path.with_file_name(name);
            let metadata =
                path.metadata().with_context(|| format!("line {line}: cannot find {name}"))?;
            let is_private = self.private.contains(&path, &metadata, true);
            ensure!(!is_private, "line {line}: {name} is one of the sender's own files");
            portions.push(Candidate::new(path, &metadata));
        }
        Ok(TitleSource::Story(file, portions))
    }

    fn handle_error(&mut self, path: PathBuf, error: &anyhow::Error) {
        if !self.take_room() {
            return;
        }
        if io_cause(error).is_some_and(|it| it.kind() != io::ErrorKind::NotFound) {
            self.found.unreadable.insert(path, explain(error));
        } else {
            self.found.skipped.push((path, explain(error)));
        }
    }

    /// Counts one more entry against the limit. Returns false if it does not fit.
    fn take_room(&mut self) -> bool {
        self.found.is_cut_short |= self.room == 0;
        self.room = self.room.saturating_sub(1);
        !self.found.is_cut_short
    }
}

fn name_of(part: &OsStr) -> String {
    nfc(text_of(part)).into_owned()
}
