//! Makes the files of all reports into one list of titles, each with a name of its own.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;

use super::names::{Films, shorten, subtitle_name};
use super::report::{File, Report};
use super::{Source, is_side_file};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Or a story.
    Film,
    /// With the name of their film.
    Subtitles(Arc<str>),
    /// It has the extension of a poster or a note.
    SideFile,
}

#[derive(Debug)]
pub(super) struct Title {
    pub(super) name: Arc<str>,
    pub(super) kind: Kind,
    /// Its report's place among those that it was named from, and its file's place in that.
    place: (usize, usize),
    /// Its files as they last settled, unless it is new or has been withdrawn.
    pub(super) settled: Option<Arc<Source>>,
}

impl Title {
    /// `reports` must have the same paths as those that it was named from.
    pub(super) fn file<'a>(&self, reports: &[&'a Report]) -> &'a File {
        &reports[self.place.0].files[self.place.1]
    }

    /// Whether [`Self::settle_as`] would change nothing.
    pub(super) fn has_settled_as(&self, source: &Arc<Source>) -> bool {
        match (&self.kind, self.settled.as_deref()) {
            (Kind::Subtitles(film), Some(Source::Subtitles(file, owner))) => {
                file == source.file() && **owner == **film
            }
            _ => self.settled.as_ref() == Some(source),
        }
    }

    pub(super) fn settle_as(&mut self, source: &Arc<Source>) {
        self.settled = Some(match &self.kind {
            Kind::Subtitles(film) => {
                Arc::new(Source::Subtitles(source.file().clone(), film.to_string()))
            }
            Kind::Film | Kind::SideFile => Arc::clone(source),
        });
    }
}

/// The titles in the order of their names, none of them settled, and the files that can have no name.
pub(super) fn name_titles(reports: &[&Report]) -> (Vec<Title>, BTreeMap<PathBuf, String>) {
    let files = || {
        reports.iter().enumerate().flat_map(|(report, Report { files, .. })| {
            files.iter().enumerate().map(move |(place, file)| ((report, place), file))
        })
    };
    // A story's portions are not titles of their own.
    let portions: HashSet<&Path> =
        files().flat_map(|(_, it)| it.source.portions()).map(|file| &*file.path).collect();
    let files = || files().filter(|(_, it)| !portions.contains(it.source.path()));
    let mut films = Films::default();
    if files().any(|(_, it)| matches!(*it.source, Source::Subtitles(..))) {
        for (_, it) in files() {
            if matches!(*it.source, Source::Film(_)) && !is_side_file(it.source.path()) {
                films.add(&it.name);
            }
        }
    }

    let (mut titles, mut unnamed) = (Vec::new(), BTreeMap::new());
    for (place, file) in files() {
        match name_title(file, &films) {
            Ok((name, kind)) => titles.push(Title { name, kind, place, settled: None }),
            Err(why) => _ = unnamed.insert(file.source.path().to_owned(), why),
        }
    }
    titles.sort_by(|a, b| a.name.cmp(&b.name));
    titles.dedup_by(|title, first| {
        let is_taken = title.name == first.name;
        if is_taken && title.kind != Kind::SideFile {
            let [path, first] = [title, first].map(|it| it.file(reports).source.path());
            let why = format!("{} has the same name; rename one", first.display());
            unnamed.insert(path.to_owned(), why);
        }
        is_taken
    });
    (titles, unnamed)
}

/// Subtitles are named for their film.
fn name_title(file: &File, films: &Films<'_>) -> Result<(Arc<str>, Kind), String> {
    if !matches!(*file.source, Source::Subtitles(..)) {
        let kind = if is_side_file(file.source.path()) { Kind::SideFile } else { Kind::Film };
        return Ok((shorten(&file.name), kind));
    }
    let (film, label) = films
        .owner_of(&file.name)
        .ok_or("no film beside it has its name; call it FILM.srt or FILM.en.srt")?;
    let film = shorten(&film.into());
    let name = subtitle_name(&film, &label, &file.name);
    if name.len() > Listing::MAX_NAME {
        return Err(format!("its name is over {} bytes; shorten it", Listing::MAX_NAME));
    }
    Ok((name.into(), Kind::Subtitles(film)))
}

/// `titles` are in the order of their names.
pub(super) fn find<'a>(titles: &'a [Title], name: &str) -> Option<&'a Title> {
    titles.binary_search_by(|title| (*title.name).cmp(name)).ok().map(|place| &titles[place])
}

/// Gives each new title the settled files of the old one with its name. Returns the titles that had settled,
/// and have gone.
pub(super) fn carry_over(old: Vec<Title>, new: &mut [Title]) -> Vec<Title> {
    let (mut new, mut gone) = (new.iter_mut().peekable(), Vec::new());
    for old in old.into_iter().filter(|old| old.settled.is_some()) {
        while new.next_if(|title| title.name < old.name).is_some() {}
        match new.next_if(|title| title.name == old.name) {
            Some(title) => title.settled = old.settled,
            None => gone.push(old),
        }
    }
    gone
}
