//! Leaves out the titles that are past a library's limits.

use fuzzycast_common::text::plural;

use super::{NamedTitle, TitleKind, find};
use crate::library::{MAX_SUBTITLE_TRACKS, MAX_TITLES};

/// Removes the titles that are past a limit, and returns a warning if there were any. Both lists are sorted by name.
///
/// Side files that are titles, as under `--bitrate`, get the places that the films leave, and cause no warning.
pub(crate) fn enforce_limits(titles: &mut Vec<NamedTitle>, old: &[NamedTitle]) -> Option<String> {
    let films = keep(titles, old, MAX_TITLES, |kind| *kind == TitleKind::Film);
    keep(titles, old, MAX_TITLES.saturating_sub(films), |kind| *kind == TitleKind::SideFile);
    if films > MAX_TITLES {
        let has_film = |title: &NamedTitle| match &title.kind {
            TitleKind::Subtitles(film) => find(titles, film).is_some(),
            TitleKind::Film | TitleKind::SideFile => true,
        };
        let mut verdicts = titles.iter().map(has_film).collect::<Vec<_>>().into_iter();
        titles.retain(|_| verdicts.next() == Some(true));
    }
    let tracks =
        keep(titles, old, MAX_SUBTITLE_TRACKS, |kind| matches!(kind, TitleKind::Subtitles(_)));
    let counts = [(films, MAX_TITLES, "title"), (tracks, MAX_SUBTITLE_TRACKS, "subtitle track")];
    let (count, limit, noun) = counts.into_iter().find(|(count, limit, _)| count > limit)?;
    Some(format!(
        "the library has {}, and a sender takes {limit} at most, which leaves out {}; use \
         --exclude, or give part of the library to another sender",
        plural(count, noun),
        count - limit
    ))
}

/// Keeps up to `limit` titles of one kind: first those in `old`, then others by name. Returns how many there were.
fn keep(
    titles: &mut Vec<NamedTitle>,
    old: &[NamedTitle],
    limit: usize,
    is_kind: fn(&TitleKind) -> bool,
) -> usize {
    let of_kind = || titles.iter().filter(|title| is_kind(&title.kind));
    let count = of_kind().count();
    if count > limit {
        let is_old = |title: &NamedTitle| find(old, &title.name).is_some();
        let mut old_places = of_kind().filter(|title| is_old(title)).count().min(limit);
        let mut new_places = limit - old_places;
        titles.retain(|title| {
            if !is_kind(&title.kind) {
                return true;
            }
            let places = if is_old(title) { &mut old_places } else { &mut new_places };
            let has_place = *places > 0;
            *places = places.saturating_sub(1);
            has_place
        });
    }
    count
}
