//! Merges the files of all scan reports into one list of titles with unique names.

mod limits;
mod moves;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;
pub(super) use limits::enforce_limits;
pub(super) use moves::MovedFilms;

use super::names::{FilmLookup, shorten, subtitle_name};
use super::scan::{ReportedFile, ScanReport};
use super::{TitleSource, is_side_file};

#[derive(Debug, PartialEq, Eq)]
enum TitleKind {
    /// A film or a story.
    Film,
    /// Subtitles, with the name of their film.
    Subtitles(Arc<str>),
    /// A title with the extension of a poster or a note.
    SideFile,
}

/// A title's name and files. It may not be indexed or on offer yet.
#[derive(Debug)]
pub(super) struct NamedTitle {
    pub(super) name: Arc<str>,
    kind: TitleKind,
    /// The title's file is `reports[report_index].files[file_index]`, in the reports that [`name_titles`] was given.
    report_index: usize,
    file_index: usize,
    /// The title's files as they last settled. `None` if it is new or has been withdrawn.
    pub(super) settled: Option<Arc<TitleSource>>,
}

impl NamedTitle {
    /// The title's file in `reports`, which must list the same paths as the reports that the title was named from.
    pub(super) fn file<'a>(&self, reports: &[&'a ScanReport]) -> &'a ReportedFile {
        &reports[self.report_index].files[self.file_index]
    }

    /// Whether [`Self::settle_as`] would change nothing.
    pub(super) fn has_settled_as(&self, source: &Arc<TitleSource>) -> bool {
        match (&self.kind, self.settled.as_deref()) {
            (TitleKind::Subtitles(film), Some(TitleSource::Subtitles(file, owner))) => {
                file == source.file() && **owner == **film
            }
            _ => self.settled.as_ref() == Some(source),
        }
    }

    pub(super) fn settle_as(&mut self, source: &Arc<TitleSource>) {
        self.settled = Some(match &self.kind {
            TitleKind::Subtitles(film) => {
                TitleSource::Subtitles(source.file().clone(), film.to_string()).into()
            }
            TitleKind::Film | TitleKind::SideFile => Arc::clone(source),
        });
    }
}

/// Returns the titles, sorted by name and not yet settled, and the files that got no name, each with the reason.
pub(super) fn name_titles(reports: &[&ScanReport]) -> (Vec<NamedTitle>, BTreeMap<PathBuf, String>) {
    let all_files = || reports.iter().flat_map(|report| &report.files);
    // A story's portions are not titles of their own.
    let portions: HashSet<&Path> =
        all_files().flat_map(|it| it.source.portions()).map(|file| &*file.path).collect();
    let is_title = |file: &&ReportedFile| !portions.contains(file.source.path());
    let mut films = FilmLookup::default();
    if all_files().filter(is_title).any(|it| matches!(*it.source, TitleSource::Subtitles(..))) {
        for file in all_files().filter(is_title) {
            if matches!(*file.source, TitleSource::Film(_)) && !is_side_file(file.source.path()) {
                films.add(&file.name);
            }
        }
    }

    let (mut titles, mut unnamed) = (Vec::new(), BTreeMap::new());
    for (report_index, report) in reports.iter().enumerate() {
        for (file_index, file) in report.files.iter().enumerate().filter(|(_, it)| is_title(it)) {
            match name_of(file, &films) {
                Ok((name, kind)) => {
                    titles.push(NamedTitle { name, kind, report_index, file_index, settled: None })
                }
                Err(why) => _ = unnamed.insert(file.source.path().to_owned(), why),
            }
        }
    }
    titles.sort_by(|a, b| a.name.cmp(&b.name));
    titles.dedup_by(|title, first| {
        let is_taken = title.name == first.name;
        if is_taken && title.kind != TitleKind::SideFile {
            let [path, first] = [title, first].map(|it| it.file(reports).source.path());
            let why = format!("{} has the same name; rename one", first.display());
            unnamed.insert(path.to_owned(), why);
        }
        is_taken
    });
    (titles, unnamed)
}

/// A file's title name and kind, or the reason that it can have no name. Subtitles are named after their film.
fn name_of(file: &ReportedFile, films: &FilmLookup<'_>) -> Result<(Arc<str>, TitleKind), String> {
    if !matches!(*file.source, TitleSource::Subtitles(..)) {
        let kind =
            if is_side_file(file.source.path()) { TitleKind::SideFile } else { TitleKind::Film };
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
    Ok((name.into(), TitleKind::Subtitles(film)))
}

/// Finds a title by name. `titles` must be sorted by name.
pub(super) fn find<'a>(titles: &'a [NamedTitle], name: &str) -> Option<&'a NamedTitle> {
    titles.binary_search_by(|title| (*title.name).cmp(name)).ok().map(|place| &titles[place])
}

/// Moves the settled files of each `old` title to the `new` title of the same name. Both lists are sorted by name.
/// Returns the old titles that had settled and are not in `new`.
pub(super) fn carry_over(old: Vec<NamedTitle>, new: &mut [NamedTitle]) -> Vec<NamedTitle> {
    let mut new = new.iter_mut().peekable();
    let mut gone = Vec::new();
    for old in old.into_iter().filter(|old| old.settled.is_some()) {
        while new.next_if(|title| title.name < old.name).is_some() {}
        match new.next_if(|title| title.name == old.name) {
            Some(title) => title.settled = old.settled,
            None => gone.push(old),
        }
    }
    gone
}
