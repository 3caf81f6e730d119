//! Matches subtitle files in a catalogue to the titles that they belong to.

use std::collections::{HashMap, HashSet};

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::subtitles;

/// One of a title's subtitle files.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub(crate) struct OfferedTrack {
    pub(crate) name: String,
    pub(crate) id: String,
    /// The part of its name between the title's stem and the extension, such as `en.forced`.
    pub(crate) label: String,
    pub(crate) language: Option<String>,
}

impl OfferedTrack {
    /// The subtitles among a sender's listings, by the stem of the titles that they belong to.
    pub(crate) fn gather<'a>(
        listings: impl Iterator<Item = &'a Listing>,
    ) -> HashMap<&'a str, Vec<Self>> {
        /// The most tracks for one title. Nobody chooses among more, and an untrusted host may announce any number.
        const MAX_TRACKS: usize = 64;
        let (files, titles): (Vec<_>, Vec<_>) =
            listings.filter(|it| !it.retired).partition(|it| it.is_subtitles());
        if files.is_empty() {
            return HashMap::new();
        }
        let stems: HashSet<_> = titles.iter().map(|it| subtitles::stem(&it.name)).collect();
        let mut tracks = HashMap::<_, Vec<_>>::new();
        for Listing { name, id, .. } in files {
            if let Some((stem, label)) = subtitles::owner(name, |stem| stems.contains(stem)) {
                let language = subtitles::language(label);
                let label = label.into();
                let tracks = tracks.entry(stem).or_default();
                tracks.push(Self { name: name.clone(), id: id.to_string(), label, language });
                tracks.truncate(MAX_TRACKS);
            }
        }
        // Players show the first track, so the label with the fewest parts goes first.
        let order = |it: &Self| (it.label.split_terminator('.').count(), it.label.clone());
        for tracks in tracks.values_mut() {
            tracks.sort_by_cached_key(order);
        }
        tracks
    }
}
