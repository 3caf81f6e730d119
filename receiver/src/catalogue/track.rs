use std::collections::{HashMap, HashSet};

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::subtitles;

/// One of a title's subtitle files.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub(crate) struct Track {
    pub(crate) name: String,
    pub(crate) id: String,
    /// What its name has between the title's and the extension, such as `en.forced`.
    pub(crate) label: String,
    pub(crate) language: Option<String>,
}

impl Track {
    /// The subtitles among a sender's listings, by the stem of the titles that they belong to.
    pub(crate) fn gather<'a>(
        listings: impl Iterator<Item = &'a Listing>,
    ) -> HashMap<&'a str, Vec<Self>> {
        /// Nobody chooses among more, and a stranger may announce any number.
        const MAX_TRACKS: usize = 64;
        let (files, titles): (Vec<_>, Vec<_>) =
            listings.filter(|it| !it.retired).partition(|it| it.is_subtitles());
        let stems: HashSet<_> = titles
            .iter()
            .filter(|_| !files.is_empty())
            .map(|it| subtitles::stem(&it.name))
            .collect();
        let mut tracks = HashMap::<_, Vec<_>>::new();
        for Listing { name, id, .. } in files {
            if let Some((stem, label)) = subtitles::owner(name, |stem| stems.contains(stem)) {
                let (tracks, language) =
                    (tracks.entry(stem).or_default(), subtitles::language(label));
                tracks.push(Self {
                    name: name.clone(),
                    id: id.to_string(),
                    label: label.into(),
                    language,
                });
                tracks.truncate(MAX_TRACKS);
            }
        }
        // Players show the first, which should be the one with the plainest name.
        for tracks in tracks.values_mut() {
            tracks.sort_by_cached_key(|it| {
                (it.label.split_terminator('.').count(), it.label.clone())
            });
        }
        tracks
    }
}
