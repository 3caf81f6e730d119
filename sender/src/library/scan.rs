//! Finds the files below the operator's paths.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::subtitles;

use super::{Script, Subtitles};
use crate::schedule::MAX_TITLES;
use crate::state::Stamp;

/// A file that may be a title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub(crate) path: PathBuf,
    pub(crate) stamp: Stamp,
}

impl Candidate {
    pub(crate) fn at(path: PathBuf) -> io::Result<Self> {
        Ok(Self { stamp: Stamp::of(&path.metadata()?), path })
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
    pub(crate) fn path(&self) -> &Path {
        let (Self::Film(file) | Self::Story(file, _) | Self::Subtitles(file, _)) = self;
        &file.path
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

    /// A story's files are named from its folder, and must lie within it.
    fn story(file: Candidate) -> anyhow::Result<Self> {
        let find = |(_, name, line): (_, &str, _)| {
            let inside = Path::new(name)
                .components()
                .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
            ensure!(inside, "line {line}: {name} is outside the story's folder");
            Candidate::at(file.path.with_file_name(name))
                .with_context(|| format!("line {line}: cannot find {name}"))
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
        scan.attach_subtitles();
        scan
    }

    fn attach_subtitles(&mut self) {
        let films = self.files.iter().filter(|(_, source)| matches!(source, Source::Film(_)));
        let films: HashMap<_, _> =
            films.map(|(name, _)| (subtitles::stem(name).to_owned(), name.clone())).collect();
        self.files.retain(|name, source| {
            let Source::Subtitles(file, film) = source else { return true };
            let owner = subtitles::owner(name, |stem| films.contains_key(stem));
            match owner {
                Some((stem, _)) => film.clone_from(&films[stem]),
                None => {
                    let why = "no film beside it has its name; call it FILM.srt or FILM.en.srt";
                    self.skipped.insert(file.path.clone(), why.into());
                }
            }
            owner.is_some()
        });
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
            } else if Subtitles::go_by(&name) {
                Source::Subtitles(file, String::new())
            } else {
                Source::Film(file)
            };
            self.files.insert(name, source);
            Ok(())
        }
    }
}
