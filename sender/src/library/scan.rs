//! Finds the files below one of the operator's paths.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};

use super::exclude::{Exclusions, PrivateFiles, is_built_in};
use super::names::{nfc, text_of};
use super::{StoryFile, Subtitles, is_side_file};
use crate::state::{Device, FileId, Stamp};

/// A file that may be a title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub(crate) path: PathBuf,
    pub(crate) stamp: Stamp,
    pub(crate) modified: Option<SystemTime>,
    pub(super) id: Option<FileId>,
}

impl Candidate {
    pub(crate) fn at(path: PathBuf) -> io::Result<Self> {
        let metadata = path.metadata()?;
        Ok(Self::new(path, &metadata))
    }

    fn new(path: PathBuf, metadata: &Metadata) -> Self {
        let (stamp, modified) = (Stamp::of(metadata), metadata.modified().ok());
        Self { path, stamp, modified, id: FileId::of(metadata) }
    }

    pub(crate) fn device(&self) -> Option<Device> {
        self.id.map(|id| id.device)
    }
}

/// What a title is made of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Film(Candidate),
    /// The story's own file, and each portion's.
    Story(Candidate, Vec<Candidate>),
    /// With the name of the film that they belong to.
    Subtitles(Candidate, String),
}

impl Source {
    pub(crate) fn file(&self) -> &Candidate {
        let (Self::Film(file) | Self::Story(file, _) | Self::Subtitles(file, _)) = self;
        file
    }

    pub(crate) fn path(&self) -> &Path {
        &self.file().path
    }

    pub(super) fn portions(&self) -> &[Candidate] {
        if let Self::Story(_, portions) = self { portions } else { &[] }
    }

    /// The names by which the config may speak of a title with this one.
    pub(crate) fn names<'a>(&'a self, own: &'a str) -> Vec<&'a str> {
        if let Self::Subtitles(_, film) = self { vec![film, own] } else { vec![own] }
    }

    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Film(file) | Self::Subtitles(file, _) => file.stamp.size,
            Self::Story(_, portions) => portions.iter().map(|file| file.stamp.size).sum(),
        }
    }

    /// Its own file, and then each portion's.
    fn files(&self) -> impl Iterator<Item = &Candidate> {
        std::iter::once(self.file()).chain(self.portions())
    }

    /// Whether it differs from `old` only as after `chmod`, `chown`, a new hard link or a new mount.
    pub(super) fn is_written_as(&self, old: &Self) -> bool {
        let writing = |file: &Candidate| (file.stamp.size, file.modified);
        self.files().map(writing).eq(old.files().map(writing))
    }

    pub(super) fn has_paths_of(&self, old: &Self) -> bool {
        self.files().map(|file| &file.path).eq(old.files().map(|file| &file.path))
    }

    /// A story's files are named from its folder, and must lie within it.
    fn story(file: Candidate, private: &PrivateFiles) -> anyhow::Result<Self> {
        let find = |(_, name, line): (_, &str, _)| {
            let inside = Path::new(name)
                .components()
                .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
            ensure!(inside, "line {line}: {name} is outside the story's folder");
            let path = file.path.with_file_name(name);
            let metadata =
                path.metadata().with_context(|| format!("line {line}: cannot find {name}"))?;
            let is_private = private.contains(&path, &metadata, true);
            ensure!(!is_private, "line {line}: {name} is one of the sender's own files");
            Ok(Candidate::new(path, &metadata))
        };
        let portions =
            StoryFile::read(&file.path)?.files().map(find).collect::<anyhow::Result<_>>()?;
        Ok(Self::Story(file, portions))
    }
}

/// A file that a scan has found.
#[derive(Debug)]
pub(super) struct Seen {
    /// Its path below the operator's, in NFC.
    pub(super) name: String,
    pub(super) source: Source,
    /// If not, it has the extension of a poster or a note, and is a title only if its first bytes say so.
    pub(super) is_candidate: bool,
}

/// What one look found, in no order.
#[derive(Debug, Default)]
pub(super) struct Scan {
    pub(super) files: Vec<Seen>,
    /// Those that were entered.
    pub(super) folders: Vec<(PathBuf, Option<FileId>)>,
    /// Each story's own file, whether or not it could be used.
    pub(super) stories: Vec<PathBuf>,
    /// What was passed over, and why.
    pub(super) skipped: Vec<(PathBuf, String)>,
    /// What could not be read, and why. Nothing is known of the files at or below these.
    pub(super) unread: HashMap<PathBuf, String>,
    /// The file systems that it came to.
    pub(super) devices: HashSet<Device>,
    /// Whether it ran out of room. Nothing is then known of the files that it has not found.
    pub(super) is_cut_short: bool,
}

impl Scan {
    /// Scans at and below each of `tops`, which are `root` itself or lie in folders that a scan of it enters.
    /// It stops after `room` files and folders, and calls `progress` after each.
    pub(super) fn of(
        root: &Path,
        tops: &[PathBuf],
        room: usize,
        exclusions: &Exclusions,
        progress: &dyn Fn(),
    ) -> Self {
        let private = exclusions.private_files();
        let (scan, waiting) = Default::default();
        let mut walk = Walk { root, exclusions, private, progress, room, scan, waiting };
        for top in tops {
            walk.visit_top(top);
            while let Some(folder) = walk.waiting.pop().filter(|_| !walk.scan.is_cut_short) {
                if let Err(error) = walk.enter(&folder) {
                    walk.handle_error(folder.path, &error.into());
                }
            }
        }
        walk.scan
    }
}

struct Folder {
    path: PathBuf,
    /// What the names of its entries begin with.
    prefix: String,
    id: Option<FileId>,
}

/// A scan under way. It has one folder open at a time, and holds no folder's whole list of names.
struct Walk<'a> {
    root: &'a Path,
    exclusions: &'a Exclusions,
    private: PrivateFiles,
    progress: &'a dyn Fn(),
    /// How many more files and folders it may take in.
    room: usize,
    scan: Scan,
    /// The folders that are yet to be entered.
    waiting: Vec<Folder>,
}

impl Walk<'_> {
    fn visit_top(&mut self, path: &Path) {
        let below = path.strip_prefix(self.root).unwrap_or(path);
        let mut parts = below.iter();
        if let Some(own) = parts.next_back() {
            let prefix: String = parts.map(|part| name_of(part) + "/").collect();
            self.visit(&prefix, own, || (path.to_owned(), path.symlink_metadata()));
        } else if let Err(error) = self.visit_root() {
            self.handle_error(self.root.to_owned(), &error);
        }
    }

    /// Only the operator's own patterns leave out a file that the operator has named.
    fn visit_root(&mut self) -> anyhow::Result<()> {
        let (path, metadata) = (self.root.to_owned(), self.root.metadata()?);
        let name = path.iter().next_back().map(name_of).unwrap_or_default();
        if self.private.contains(&path, &metadata, true) {
            return Ok(());
        } else if metadata.is_dir() {
            self.add_folder(path, String::new(), &metadata);
        } else if !self.exclusions.excludes(&name) {
            self.add_file(&path, name, &metadata, true)?;
        }
        Ok(())
    }

    fn enter(&mut self, folder: &Folder) -> io::Result<()> {
        let entries = folder.path.read_dir()?;
        self.scan.folders.push((folder.path.clone(), folder.id));
        for entry in entries {
            let entry = entry?;
            self.visit(&folder.prefix, &entry.file_name(), || (entry.path(), entry.metadata()));
            if self.scan.is_cut_short {
                break;
            }
        }
        Ok(())
    }

    /// `stat` gives the entry's path, and its metadata without following a link. It is not called for an entry
    /// that is left out by its name, which may be a mount that hangs.
    fn visit(
        &mut self,
        prefix: &str,
        own: &OsStr,
        stat: impl FnOnce() -> (PathBuf, io::Result<Metadata>),
    ) {
        (self.progress)();
        let own = nfc(text_of(own));
        let name = [prefix, &own].concat();
        if self.exclusions.excludes(&name) || is_built_in(&own) {
            return;
        }
        let (path, metadata) = stat();
        let result = match metadata {
            Ok(metadata) => self.consider(&path, name, metadata),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error.into()),
        };
        if let Err(error) = result {
            self.handle_error(path, &error);
        }
    }

    fn consider(&mut self, path: &Path, name: String, own: Metadata) -> anyhow::Result<()> {
        let is_link = own.is_symlink();
        let metadata = if is_link { path.metadata()? } else { own };
        if self.private.contains(path, &metadata, is_link) || self.private.is_state_dir(&metadata) {
            return Ok(());
        } else if !metadata.is_dir() {
            let is_candidate = !is_side_file(path) || self.exclusions.has_bitrate(&name);
            return self.add_file(path, name, &metadata, is_candidate);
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
            self.scan.devices.extend(id.map(|id| id.device));
            self.waiting.push(Folder { path, prefix, id });
        }
    }

    fn add_file(
        &mut self,
        path: &Path,
        name: String,
        metadata: &Metadata,
        is_candidate: bool,
    ) -> anyhow::Result<()> {
        ensure!(metadata.is_file(), "it is not a regular file");
        if !self.take_room() {
            return Ok(());
        }
        let file = Candidate::new(path.to_owned(), metadata);
        self.scan.devices.extend(file.device());
        let source = if StoryFile::is_story(&name) {
            self.scan.stories.push(path.to_owned());
            Source::story(file, &self.private)?
        } else if Subtitles::go_by(&name) {
            Source::Subtitles(file, String::new())
        } else {
            Source::Film(file)
        };
        self.scan.files.push(Seen { name, source, is_candidate });
        Ok(())
    }

    fn handle_error(&mut self, path: PathBuf, error: &anyhow::Error) {
        if !self.take_room() {
            return;
        }
        if io_cause(error).is_some_and(|it| it.kind() != io::ErrorKind::NotFound) {
            self.scan.unread.insert(path, explain(error));
        } else {
            self.scan.skipped.push((path, explain(error)));
        }
    }

    /// Says whether one more entry fits.
    fn take_room(&mut self) -> bool {
        self.scan.is_cut_short |= self.room == 0;
        self.room = self.room.saturating_sub(1);
        !self.scan.is_cut_short
    }
}

fn name_of(part: &OsStr) -> String {
    nfc(text_of(part)).into_owned()
}

/// The failed system call behind an error, if there is one.
pub(crate) fn io_cause(error: &anyhow::Error) -> Option<&io::Error> {
    error.chain().find_map(|cause| match cause.downcast_ref() {
        Some(crate::container::SurveyError::Io(cause)) => Some(cause),
        _ => cause.downcast_ref(),
    })
}

/// An error and its causes, with the limit named if open files have run out.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    /// EMFILE, which has this number on Linux, macOS and the BSDs.
    const TOO_MANY_FILES: &str = "(os error 24)";
    let text = format!("{error:#}");
    if cfg!(unix) && text.contains(TOO_MANY_FILES) {
        format!("{text}; raise `ulimit -n`, or the service's LimitNOFILE")
    } else {
        text
    }
}
