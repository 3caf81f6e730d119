//! Leaves out the titles that are past a library's limits.

use fuzzycast_common::text::plural;

use super::titles::{Kind, Title, find};
use super::{MAX_SUBTITLE_TRACKS, MAX_TITLES};

/// Removes the excess, and says what that was. Both lists are in the order of their names.
///
/// Posters and notes that are titles, as under `--bitrate`, get the places that the films leave, and are
/// left out in silence.
pub(super) fn enforce(titles: &mut Vec<Title>, old: &[Title]) -> Option<String> {
    let films = keep(titles, old, MAX_TITLES, |kind| *kind == Kind::Film);
    keep(titles, old, MAX_TITLES.saturating_sub(films), |kind| *kind == Kind::SideFile);
    if films > MAX_TITLES {
        let has_film = |title: &Title| match &title.kind {
            Kind::Subtitles(film) => find(titles, film).is_some(),
            Kind::Film | Kind::SideFile => true,
        };
        let mut verdicts = titles.iter().map(has_film).collect::<Vec<_>>().into_iter();
        titles.retain(|_| verdicts.next() == Some(true));
    }
    let tracks = keep(titles, old, MAX_SUBTITLE_TRACKS, |kind| matches!(kind, Kind::Subtitles(_)));
    let counts = [(films, MAX_TITLES, "title"), (tracks, MAX_SUBTITLE_TRACKS, "subtitle track")];
    let (count, limit, noun) = counts.into_iter().find(|(count, limit, _)| count > limit)?;
    Some(format!(
        "the library has {}, and a sender takes {limit} at most, which leaves out {}; use \
         --exclude, or give part of the library to another sender",
        plural(count, noun),
        count - limit
    ))
}

/// Keeps up to `limit` titles of one kind: those that are in `old`, and then the first by name. Returns how
/// many there were.
fn keep(titles: &mut Vec<Title>, old: &[Title], limit: usize, is_kind: fn(&Kind) -> bool) -> usize {
    let of_kind = || titles.iter().filter(|title| is_kind(&title.kind));
    let count = of_kind().count();
    if count > limit {
        let is_old = |title: &Title| find(old, &title.name).is_some();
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
