//! Finds the files below the operator's paths.

use std::collections::{BTreeMap, HashSet};
use std::fs::{File, Metadata};
use std::io;
use std::path::{Component, Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Listing;

use crate::schedule::MAX_TITLES;
use crate::script::Script;

/// Changes whenever a file's bytes may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) size: u64,
    pub(crate) history: [u8; 16],
}

impl Stamp {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        let modified =
            metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let mut hasher = blake3::Hasher::new();
        hasher.update(&modified.unwrap_or_default().as_nanos().to_be_bytes());
        // A copy can put the old size and modification time back, but not the change time.
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            hasher
                .update(&metadata.ctime().to_be_bytes())
                .update(&metadata.ctime_nsec().to_be_bytes());
        }
        let mut history = [0; 16];
        hasher.finalize_xof().fill(&mut history);
        Self { size: metadata.len(), history }
    }
}

/// A file that may be a title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub(crate) path: PathBuf,
    pub(crate) stamp: Stamp,
}

impl Candidate {
    /// Fails unless an open file still has the bytes that were found.
    pub(crate) fn check(&self, file: &File) -> io::Result<()> {
        let unchanged = Stamp::of(&file.metadata()?) == self.stamp;
        if unchanged { Ok(()) } else { Err(io::Error::other("its file has changed")) }
    }
}

/// What a title is made of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Film(Candidate),
    /// The story's own file, and each portion's.
    Story(Candidate, Vec<Candidate>),
}

impl Source {
    pub(crate) fn path(&self) -> &Path {
        let (Self::Film(file) | Self::Story(file, _)) = self;
        &file.path
    }

    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Film(file) => file.stamp.size,
            Self::Story(_, portions) => portions.iter().map(|file| file.stamp.size).sum(),
        }
    }

    /// A story's files are named from its folder, and must lie within it.
    fn story(file: Candidate) -> anyhow::Result<Self> {
        let find = |(_, name, line): (_, &str, _)| {
            let inside = Path::new(name)
                .components()
                .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
            ensure!(inside, "line {line}: {name} is outside the story's folder");
            let path = file.path.with_file_name(name);
            let metadata =
                path.metadata().with_context(|| format!("line {line}: cannot find {name}"))?;
            Ok(Candidate { path, stamp: Stamp::of(&metadata) })
        };
        let portions =
            Script::read(&file.path)?.files().map(find).collect::<anyhow::Result<_>>()?;
        Ok(Self::Story(file, portions))
    }
}

/// What one look at the library found.
#[derive(Debug, Default)]
pub(super) struct Scan {
    /// By title name.
    pub(super) files: BTreeMap<String, Source>,
    /// What was passed over, and why.
    pub(super) skipped: BTreeMap<PathBuf, String>,
}

impl Scan {
    pub(super) fn of(paths: &[PathBuf]) -> Self {
        let mut scan = Self::default();
        paths.iter().for_each(|root| scan.walk(root));
        // A story's portions are not titles of their own.
        let portions = scan.files.values().flat_map(|source| {
            if let Source::Story(_, portions) = source { &portions[..] } else { &[] }
        });
        let portions: HashSet<_> = portions.map(|file| file.path.clone()).collect();
        scan.files.retain(|_, source| !portions.contains(source.path()));
        scan
    }

    fn walk(&mut self, root: &Path) {
        let mut walk =
            walkdir::WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let why = error
                        .io_error()
                        .map_or("it links to a folder above it".into(), ToString::to_string);
                    self.skipped.insert(error.path().unwrap_or(root).to_owned(), why);
                    continue;
                }
            };
            let is_dir = entry.file_type().is_dir();
            if entry.depth() > 0 && entry.file_name().as_encoded_bytes().starts_with(b".") {
                self.skipped.insert(entry.into_path(), "it is hidden".into());
                if is_dir {
                    walk.skip_current_dir();
                }
            } else if !is_dir && let Err(why) = self.consider(&entry) {
                self.skipped.insert(entry.into_path(), why);
            }
            if self.files.len() + self.skipped.len() >= 4 * MAX_TITLES {
                let why = "the rest of it holds too many files; name the folders with the films";
                self.skipped.insert(root.to_owned(), why.into());
                return;
            }
        }
    }

    fn consider(&mut self, entry: &walkdir::DirEntry) -> Result<(), String> {
        let metadata = entry.metadata().map_err(|error| error.to_string())?;
        let mut parts: Vec<_> = entry
            .path()
            .iter()
            .rev()
            .take(entry.depth().max(1))
            .map(|part| part.to_string_lossy())
            .collect();
        parts.reverse();
        let name = parts.join("/");
        if !metadata.is_file() {
            Err("it is not a regular file".into())
        } else if name.len() > Listing::MAX_NAME {
            Err(format!("its name is over {} bytes; shorten it", Listing::MAX_NAME))
        } else if let Some(other) = self.files.get(&name) {
            Err(format!("{} has the same name; rename one", other.path().display()))
        } else {
            let file = Candidate { path: entry.path().to_owned(), stamp: Stamp::of(&metadata) };
            let source = if Script::is_story(&name) {
                Source::story(file).map_err(|why| format!("{why:#}"))?
            } else {
                Source::Film(file)
            };
            self.files.insert(name, source);
            Ok(())
        }
    }
}
