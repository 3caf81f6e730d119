//! The M3U playlists that VLC, mpv and set-top boxes open.

use std::collections::HashMap;

use bytes::Bytes;
use fuzzycast_common::http::header::{CONTENT_DISPOSITION, HeaderValue};
use fuzzycast_common::http::{self, Response, StatusCode};
use fuzzycast_common::text::Printable;

use super::urls::{title_path, track_path};
use crate::catalogue::Offer;

/// A playlist of `offers`, under the gateway's URL `base`. Titles that share a name are linked by id.
pub(super) fn text(base: &str, offers: &[Offer]) -> String {
    let mut name_counts = HashMap::<&str, usize>::new();
    for offer in offers {
        *name_counts.entry(&offer.listing.name).or_default() += 1;
    }
    let mut text = String::from("#EXTM3U\n");
    for offer @ Offer { listing, .. } in offers {
        let is_unique = name_counts[&*listing.name] == 1;
        let path = if is_unique { title_path(listing) } else { format!("/titles/{}", listing.id) };
        let seconds = offer.usual_extent().1.as_secs_f64();
        text += &format!("#EXTINF:{seconds:.0},{}\n", Printable(&listing.name));
        let tracks: Vec<_> =
            offer.subtitles.iter().map(|it| format!("{base}{}", track_path(it))).collect();
        // This is the usual way to list subtitles, though current VLC ignores it as unsafe.
        if !tracks.is_empty() {
            text += &format!("#EXTVLCOPT:input-slave={}\n", tracks.join("#"));
        }
        text += &format!("{base}{path}\n");
    }
    text
}

pub(super) fn respond(text: Bytes) -> Response {
    let mut response = http::respond(StatusCode::OK, "audio/x-mpegurl; charset=utf-8", text);
    let disposition = HeaderValue::from_static("attachment; filename=fuzzycast.m3u");
    response.headers_mut().insert(CONTENT_DISPOSITION, disposition);
    response
}
