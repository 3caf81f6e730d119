//! What the gateway knows of the player behind a request, and the reports that players send.

use std::time::Duration;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::header::{ALLOW, HeaderValue, USER_AGENT};
use fuzzycast_common::http::{Method, Request, Response, StatusCode, respond, respond_text};
use fuzzycast_common::units::Speed;

use super::playlist::query_field;
use crate::receiver::Receiver;
use crate::viewer::{Playback, Player, PlayerId, PlayerState};

/// With the two seconds that every player is kept ahead, this is enough for one skip.
const HEAD_START: Duration = Duration::from_secs(8);
/// These players reach a place just past what they have by reading on, which a server cannot tell from
/// filling the cache.
const READING_ON: [&str; 4] = ["Chrome/", "Firefox/", "mpv", "VLC/"];
/// This keeps ten skips in a row within what they have. It comes by unicast, so it is also held to
/// this share of the title, which leaves viewers the rest to share.
const LONG_HEAD_START: Duration = Duration::from_secs(120);
const MAX_HEAD_START_SHARE: f64 = 0.2;
/// Chromium reads 5 MB of a file with cover art or a font before it plays, and a little more to fill
/// its own buffer.
const CHROMIUM_OPENING_BYTES: u64 = 6 << 20;

/// The player that makes a request for a title.
pub(super) fn identify(request: &Request, listing: &Listing, max_speed: Speed) -> Player {
    let agent = request.headers().get(USER_AGENT).and_then(|it| it.to_str().ok()).unwrap_or("");
    let id = id_of(request);
    let head_start = if max_speed == Speed::NORMAL {
        Duration::ZERO
    } else if READING_ON.iter().any(|name| agent.contains(name)) {
        listing
            .duration
            .as_duration()
            .mul_f64(MAX_HEAD_START_SHARE)
            .clamp(HEAD_START, LONG_HEAD_START)
    } else {
        HEAD_START
    };
    let opening_bytes = if agent.contains("Chrome/") { CHROMIUM_OPENING_BYTES } else { 0 };
    // If the sound is AAC, Firefox reads a whole Matroska file before it plays.
    let reads_whole_title =
        agent.contains("Firefox/") && listing.media_type.ends_with("/x-matroska");
    Player { id, max_speed, head_start, opening_bytes, reads_whole_title, ..Player::default() }
}

/// The id that a player that reports has put in its request's URL.
pub(super) fn id_of(request: &Request) -> Option<PlayerId> {
    id_in(request.uri().query()?)
}

fn id_in(query: &str) -> Option<PlayerId> {
    parse_id(&query_field(query, "player=")?)
}

fn parse_id(text: &str) -> Option<PlayerId> {
    let is_hex = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u64::from_str_radix(text, 16).ok().filter(|_| is_hex).map(PlayerId)
}

/// The field that a player adds to the query of a title's URL.
pub(crate) fn player_field(id: PlayerId) -> String {
    format!("player={:016x}", id.0)
}

#[derive(serde::Deserialize)]
struct PlaybackJson {
    position_s: f64,
    speed: Speed,
    state: PlayerState,
}

/// Answers `PUT /players/ID`.
pub(super) fn respond_to_report(request: &Request, id: &str, receiver: &Receiver) -> Response {
    if request.method() != Method::PUT {
        let mut refusal = respond_text(StatusCode::METHOD_NOT_ALLOWED, "use PUT");
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("PUT"));
        return refusal;
    }
    let Some(id) = parse_id(id) else {
        return respond_text(StatusCode::NOT_FOUND, "a player's id is 16 hexadecimal digits");
    };
    match parse_report(request.body()) {
        Ok(playback) => {
            receiver.report_playback(id, playback);
            respond(StatusCode::NO_CONTENT, "text/plain", "")
        }
        Err(why) => respond_text(StatusCode::BAD_REQUEST, why),
    }
}

fn parse_report(body: &[u8]) -> Result<Playback, String> {
    let PlaybackJson { position_s, speed, state } =
        serde_json::from_slice(body).map_err(|error| format!("that is no report: {error}"))?;
    Playback::from_seconds(position_s, speed, state)
        .ok_or("position_s is past any title's end".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_held_to_its_limits_or_refused_with_the_cause() {
        let parse = |text: &str| parse_report(text.as_bytes());
        assert_eq!(
            parse(r#"{"position_s": -0.02, "speed": 16, "state": "stalled", "new": 1}"#),
            Ok(Playback::new(Duration::ZERO, Speed::FASTEST, PlayerState::Stalled))
        );
        for (text, cause) in [
            (r#"{"position_s": 1e300, "speed": 1, "state": "paused"}"#, "position_s"),
            (r#"{"position_s": 1, "speed": 1, "state": "asleep"}"#, "asleep"),
            (r#"{"position_s": 1, "state": "paused"}"#, "speed"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn an_id_in_the_query_is_the_one_that_was_written_there() {
        let id = PlayerId(0xab);
        assert_eq!(id_in(&format!("portion=x&{}", player_field(id))), Some(id));
        assert_eq!([id_in("player=ab"), id_in("player=+00000000000000a")], [None; 2]);
    }
}
