//! Titles' URLs, and the M3U playlists of them that VLC, mpv and set-top boxes open.

use std::borrow::Cow;
use std::collections::HashMap;

use anyhow::Context;
use bytes::Bytes;
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::header::{CONTENT_DISPOSITION, HeaderValue};
use fuzzycast_common::http::{self, Response, StatusCode};
use fuzzycast_common::text::Printable;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::catalogue::StoryPath;
use crate::catalogue::{Offer, Track};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/');

/// The path of a title's URL: its name, or its id if a client would tidy the name away.
pub(crate) fn title_path(listing: &Listing) -> String {
    match listing.name.split('/').any(|part| matches!(part, "" | "." | "..")) {
        true => format!("/titles/{}", listing.id),
        false => format!("/titles/{}", utf8_percent_encode(&listing.name, ESCAPED)),
    }
}

/// The path of a subtitle file's URL. Players show its last part, and go by the extension.
pub(crate) fn track_path(track: &Track) -> String {
    let label = if track.label.is_empty() { "subtitles" } else { &track.label };
    format!("/subtitles/{}/{}.vtt", track.id, utf8_percent_encode(label, ESCAPED))
}

/// The query that asks for a path through a story; empty for any other title.
pub(crate) fn query(offer: &Offer, story_path: Option<&StoryPath>) -> String {
    let Some((portions, story_path)) = offer.portions.as_ref().zip(story_path) else {
        return String::new();
    };
    let name = |portion| {
        utf8_percent_encode(&portions.story.portion(portion).name, NON_ALPHANUMERIC).to_string()
    };
    let names: Vec<_> = story_path.path[1..].iter().copied().map(name).collect();
    format!("?path={}{}", names.join(","), if story_path.late { "&late" } else { "" })
}

/// What follows `name`, which ends in its equals sign if it has one, in a URL's query.
pub(super) fn query_field<'a>(query: &'a str, name: &str) -> Option<Cow<'a, str>> {
    let value = query.split('&').find_map(|field| field.strip_prefix(name))?;
    Some(percent_decode_str(value).decode_utf8_lossy())
}

/// What a URL's query asks of a story: a `path`, perhaps chosen `late`, or one `portion`.
pub(super) fn story_path(offer: &Offer, query: &str) -> anyhow::Result<Option<StoryPath>> {
    let field = |name| query_field(query, name);
    match (field("portion="), field("path=").unwrap_or_default()) {
        (Some(name), _) => offer
            .portions
            .as_ref()
            .and_then(|portions| portions.only(&name))
            .map(Some)
            .context("no portion has that name"),
        (None, path) => offer.story_path(
            &path.split(',').filter(|name| !name.is_empty()).collect::<Vec<_>>(),
            field("late").is_some(),
        ),
    }
}

/// `base` is the URL by which the client knows the gateway.
pub(super) fn text(base: &str, offers: &[Offer]) -> String {
    let mut namesakes = HashMap::<&str, usize>::new();
    offers.iter().for_each(|offer| *namesakes.entry(&offer.listing.name).or_default() += 1);
    let mut text = String::from("#EXTM3U\n");
    for offer @ Offer { listing, .. } in offers {
        let path = if namesakes[&*listing.name] > 1 {
            format!("/titles/{}", listing.id)
        } else {
            title_path(listing)
        };
        let seconds = offer.usual_extent().1.as_secs_f64();
        text += &format!("#EXTINF:{seconds:.0},{}\n", Printable(&listing.name));
        let tracks: Vec<_> =
            offer.subtitles.iter().map(|it| format!("{base}{}", track_path(it))).collect();
        // This is the usual way to list subtitles, though VLC itself now ignores it as unsafe.
        if !tracks.is_empty() {
            text += &format!("#EXTVLCOPT:input-slave={}\n", tracks.join("#"));
        }
        text += &format!("{base}{path}\n");
    }
    text
}

pub(super) fn respond(text: Bytes) -> Response {
    let mut response = http::respond(StatusCode::OK, "audio/x-mpegurl; charset=utf-8", text);
    response.headers_mut().insert(
        CONTENT_DISPOSITION,
        HeaderValue::from_static("attachment; filename=fuzzycast.m3u"),
    );
    response
}
