//! The files that a title is made from, as a scan last saw them.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::state::{Device, FileId, Stamp};

/// A file that may be a title, with its metadata at the time of a scan.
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

    pub(super) fn new(path: PathBuf, metadata: &Metadata) -> Self {
        let modified = metadata.modified().ok();
        Self { path, stamp: Stamp::of(metadata), modified, id: FileId::of(metadata) }
    }

    pub(crate) fn device(&self) -> Option<Device> {
        self.id.map(|id| id.device)
    }
}

/// The files that a title is made from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TitleSource {
    Film(Candidate),
    /// The story file, and the file of each portion.
    Story(Candidate, Vec<Candidate>),
    /// A subtitle file, and the name of its film. The name is empty until the library has paired the two.
    Subtitles(Candidate, String),
}

impl TitleSource {
    /// The film, the subtitle file or the story file.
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

    /// The names that the config's `[title]` patterns are matched against: `own`, and for subtitles their film's too.
    pub(crate) fn names<'a>(&'a self, own: &'a str) -> Vec<&'a str> {
        if let Self::Subtitles(_, film) = self { vec![film, own] } else { vec![own] }
    }

    /// The size in bytes. A story's size is the sum of its portions'.
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Film(file) | Self::Subtitles(file, _) => file.stamp.size,
            Self::Story(_, portions) => portions.iter().map(|file| file.stamp.size).sum(),
        }
    }

    fn files(&self) -> impl Iterator<Item = &Candidate> {
        std::iter::once(self.file()).chain(self.portions())
    }

    /// Whether each file has the same size and modification time as in `old`, as after `chmod`, `chown` or a remount.
    pub(super) fn is_written_as(&self, old: &Self) -> bool {
        let size_and_date = |file: &Candidate| (file.stamp.size, file.modified);
        self.files().map(size_and_date).eq(old.files().map(size_and_date))
    }

    pub(super) fn has_paths_of(&self, old: &Self) -> bool {
        self.files().map(|file| &file.path).eq(old.files().map(|file| &file.path))
    }
}
