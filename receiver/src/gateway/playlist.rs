//! M3U playlists, which VLC, mpv and set-top boxes open.

use std::collections::HashMap;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::header::{CONTENT_DISPOSITION, HeaderValue};
use fuzzycast_common::http::{self, Response, StatusCode};
use fuzzycast_common::text::Printable;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::directory::Offer;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/');

/// The path of a title's URL: its name, or its id if a client would tidy the name away.
pub(crate) fn title_path(listing: &Listing) -> String {
    match listing.name.split('/').any(|part| matches!(part, "" | "." | "..")) {
        true => format!("/titles/{}", listing.id),
        false => format!("/titles/{}", utf8_percent_encode(&listing.name, ESCAPED)),
    }
}

pub(super) fn respond(host: &str, offers: &[Offer]) -> Response {
    let mut namesakes = HashMap::<&str, usize>::new();
    offers.iter().for_each(|offer| *namesakes.entry(&offer.listing.name).or_default() += 1);
    let mut text = String::from("#EXTM3U\n");
    for Offer { listing, .. } in offers {
        let path = if namesakes[&*listing.name] > 1 {
            format!("/titles/{}", listing.id)
        } else {
            title_path(listing)
        };
        text += &format!(
            "#EXTINF:{:.0},{}\nhttp://{host}{path}\n",
            listing.duration.as_secs_f64(),
            Printable(&listing.name)
        );
    }
    let mut response = http::respond(StatusCode::OK, "audio/x-mpegurl; charset=utf-8", text);
    response.headers_mut().insert(
        CONTENT_DISPOSITION,
        HeaderValue::from_static("attachment; filename=fuzzycast.m3u"),
    );
    response
}
