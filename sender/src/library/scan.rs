//! Finds the files below one of the operator's paths.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::Metadata;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail, ensure};
use unicode_normalization::UnicodeNormalization;
use walkdir::{DirEntry, WalkDir};

use super::exclude::{Exclusions, PrivateFiles, is_built_in};
use super::names::text_of;
use super::{Script, Subtitles};
use crate::schedule::MAX_TITLES;
use crate::state::{Device, FileId, Stamp};

/// A scan stops after this many files, so that a path such as `/` takes no memory without bound.
const MAX_FILES: usize = 4 * MAX_TITLES;

/// A file that may be a title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub(crate) path: PathBuf,
    pub(crate) stamp: Stamp,
    pub(super) modified: Option<SystemTime>,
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

    /// Whether it differs from `old` only as after `chmod`, `chown`, a new hard link or a new mount.
    pub(super) fn is_written_as(&self, old: &Self) -> bool {
        let writing = |source: &Self| -> Vec<_> {
            let files = std::iter::once(source.file()).chain(source.portions());
            files.map(|file| (file.stamp.size, file.modified)).collect()
        };
        writing(self) == writing(old)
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
            Script::read(&file.path)?.files().map(find).collect::<anyhow::Result<_>>()?;
        Ok(Self::Story(file, portions))
    }
}

/// What one look at a path found.
#[derive(Debug, Default)]
pub(super) struct Scan {
    /// By their paths below it, in NFC.
    pub(super) files: BTreeMap<String, Source>,
    /// What was passed over, and why.
    pub(super) skipped: BTreeMap<PathBuf, String>,
    /// What could not be read, and why. Nothing is known of the files at or below these.
    pub(super) unread: BTreeMap<PathBuf, String>,
}

impl Scan {
    /// `progress` is called after each entry.
    pub(super) fn of(root: &Path, exclusions: &Exclusions, progress: &dyn Fn()) -> Self {
        let (mut scan, private) = (Self::default(), exclusions.private_files());
        let mut walk = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            progress();
            match entry {
                Ok(entry) => match scan.consider(&entry, exclusions, &private) {
                    Ok(true) => {}
                    Ok(false) if entry.file_type().is_dir() => walk.skip_current_dir(),
                    Ok(false) => {}
                    Err(error) => scan.handle_error(entry.path(), &error),
                },
                Err(error) => {
                    let path = error.path().unwrap_or(root).to_owned();
                    let cycle = || anyhow::anyhow!("it links to a folder above it");
                    scan.handle_error(&path, &error.into_io_error().map_or_else(cycle, Into::into));
                }
            }
            if scan.files.len() + scan.skipped.len() + scan.unread.len() >= MAX_FILES {
                let why = "the rest of it holds too many files; name the folders with the films";
                scan.skipped.insert(root.to_owned(), why.into());
                break;
            }
        }
        scan
    }

    fn handle_error(&mut self, path: &Path, error: &anyhow::Error) {
        let is_unknown = io_cause(error).is_some_and(|it| it.kind() != io::ErrorKind::NotFound);
        let list = if is_unknown { &mut self.unread } else { &mut self.skipped };
        list.insert(path.to_owned(), explain(error));
    }

    /// Takes a file in. Returns false if the file or the folder is left out.
    fn consider(
        &mut self,
        entry: &DirEntry,
        exclusions: &Exclusions,
        private: &PrivateFiles,
    ) -> anyhow::Result<bool> {
        let (path, is_root) = (entry.path(), entry.depth() == 0);
        let mut parts: Vec<_> = path.iter().rev().take(entry.depth().max(1)).map(text_of).collect();
        parts.reverse();
        let name: String = parts.join("/").nfc().collect();
        let is_dir = entry.file_type().is_dir();
        let is_clutter = !is_root && parts.last().is_some_and(|own| is_built_in(own));
        if is_clutter || (!(is_root && is_dir) && exclusions.excludes(&name)) {
            return Ok(false);
        }
        let metadata = entry.metadata().map_err(io::Error::from)?;
        if private.contains(path, &metadata, is_root || entry.path_is_symlink()) {
            return Ok(false);
        } else if is_dir {
            return Ok(is_root || !private.is_state_dir(&metadata));
        }
        ensure!(metadata.is_file(), "it is not a regular file");
        let file = Candidate::new(path.to_owned(), &metadata);
        let source = if Script::is_story(&name) {
            Source::story(file, private)?
        } else if Subtitles::go_by(&name) {
            Source::Subtitles(file, String::new())
        } else {
            Source::Film(file)
        };
        self.insert(name, source).map(|()| true)
    }

    /// Two paths can be the same in NFC. The later in the scan then gets a number.
    fn insert(&mut self, name: String, source: Source) -> anyhow::Result<()> {
        let (stem, extension) = name.split_at(fuzzycast_common::subtitles::stem(&name).len());
        let numbered = (2..10).map(|number| format!("{stem} ({number}){extension}"));
        for name in std::iter::once(name.clone()).chain(numbered) {
            if let Entry::Vacant(place) = self.files.entry(name) {
                place.insert(source);
                return Ok(());
            }
        }
        bail!("too many files beside it have the same name; rename it")
    }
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
