//! Builds and parses the gateway's URLs: the paths of titles and subtitles, and story paths and player ids in queries.

use std::borrow::Cow;

use anyhow::Context;
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::Request;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::catalogue::{Offer, OfferedTrack, StoryPath};
use crate::viewer::PlayerId;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/');

/// The path of a title's URL: by name, or by id if a client would alter the name when it normalises the path.
pub(crate) fn title_path(listing: &Listing) -> String {
    if listing.name.split('/').any(|segment| matches!(segment, "" | "." | "..")) {
        return format!("/titles/{}", listing.id);
    }
    format!("/titles/{}", utf8_percent_encode(&listing.name, ESCAPED))
}

/// The path of a subtitle file's URL. Players show its last segment, and take the format from the extension.
pub(crate) fn track_path(track: &OfferedTrack) -> String {
    let label = if track.label.is_empty() { "subtitles" } else { &track.label };
    format!("/subtitles/{}/{}.vtt", track.id, utf8_percent_encode(label, ESCAPED))
}

/// The query that asks for a path through a story; empty for any other title.
pub(crate) fn story_query(offer: &Offer, story_path: Option<&StoryPath>) -> String {
    let Some((portions, story_path)) = offer.portions.as_ref().zip(story_path) else {
        return String::new();
    };
    let name = |portion| {
        utf8_percent_encode(&portions.story.portion(portion).name, NON_ALPHANUMERIC).to_string()
    };
    let names: Vec<_> = story_path.path[1..].iter().copied().map(name).collect();
    format!("?path={}{}", names.join(","), if story_path.late { "&late" } else { "" })
}

/// The decoded rest of the first field in `query` that begins with `prefix`, such as `path=`.
fn query_field<'a>(query: &'a str, prefix: &str) -> Option<Cow<'a, str>> {
    let value = query.split('&').find_map(|field| field.strip_prefix(prefix))?;
    Some(percent_decode_str(value).decode_utf8_lossy())
}

/// The story path that a query asks for: one `portion=NAME`, or `path=A,B` and perhaps `late`.
pub(super) fn story_path(offer: &Offer, query: &str) -> anyhow::Result<Option<StoryPath>> {
    if let Some(name) = query_field(query, "portion=") {
        let path = offer.portions.as_ref().and_then(|portions| portions.only(&name));
        return path.context("no portion has that name").map(Some);
    }
    let path = query_field(query, "path=").unwrap_or_default();
    let names: Vec<_> = path.split(',').filter(|it| !it.is_empty()).map(String::from).collect();
    offer.story_path(&names, query_field(query, "late").is_some())
}

/// The query field that links a player's requests to its reports.
pub(crate) fn player_field(id: PlayerId) -> String {
    format!("player={:016x}", id.0)
}

/// The id in a request's [`player_field`], if it has a valid one.
pub(super) fn player_id(request: &Request) -> Option<PlayerId> {
    parse_player_id(&query_field(request.uri().query()?, "player=")?)
}

pub(super) fn parse_player_id(text: &str) -> Option<PlayerId> {
    let is_hex = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_hex { u64::from_str_radix(text, 16).ok().map(PlayerId) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_in_the_query_is_the_one_that_was_written_there() {
        let id_in = |query: &str| parse_player_id(&query_field(query, "player=")?);
        let id = PlayerId(0xab);
        assert_eq!(id_in(&format!("portion=x&{}", player_field(id))), Some(id));
        assert_eq!([id_in("player=ab"), id_in("player=+00000000000000a")], [None; 2]);
    }
}
