//! Recognises the media player behind a request, and accepts players' reports at `/players/ID`.

use std::time::Duration;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::http::header::{ALLOW, HeaderValue, USER_AGENT};
use fuzzycast_common::http::{Method, Request, Response, StatusCode, respond, respond_text};
use fuzzycast_common::units::Speed;

use super::urls;
use crate::receiver::Receiver;
use crate::viewer::{Playback, Player, PlayerState};

/// The head start of most players. With the two seconds that every player is kept ahead, it covers one skip of 10 s.
const HEAD_START: Duration = Duration::from_secs(8);
/// The `User-Agent`s of players that make a short skip by reading on, which looks the same as filling their cache.
const SKIP_BY_READING: [&str; 4] = ["Chrome/", "Firefox/", "mpv", "VLC/"];
/// How much of a title those players get as fast as they read it. It covers ten skips of 10 s in a row.
const LONG_HEAD_START: Duration = Duration::from_secs(120);
/// A head start comes by unicast, so a long one is limited to this share of the title, and the rest is multicast.
const MAX_HEAD_START_SHARE: f64 = 0.2;
/// Chromium reads 5 MB of a file with cover art or a font before it plays, and a little more to fill its own buffer.
const CHROMIUM_OPENING_BYTES: u64 = 6 << 20;

/// Describes the player that requests a title, from its `User-Agent` and the id in the query.
pub(super) fn identify(request: &Request, listing: &Listing, max_speed: Speed) -> Player {
    let agent = request.headers().get(USER_AGENT).and_then(|it| it.to_str().ok()).unwrap_or("");
    let id = urls::player_id(request);
    let head_start = if max_speed == Speed::NORMAL {
        Duration::ZERO
    } else if SKIP_BY_READING.iter().any(|name| agent.contains(name)) {
        let share = listing.duration.as_duration().mul_f64(MAX_HEAD_START_SHARE);
        share.clamp(HEAD_START, LONG_HEAD_START)
    } else {
        HEAD_START
    };
    let opening_bytes = if agent.contains("Chrome/") { CHROMIUM_OPENING_BYTES } else { 0 };
    // If the sound is AAC, Firefox reads a whole Matroska file before it plays.
    let reads_whole_title =
        agent.contains("Firefox/") && listing.media_type.ends_with("/x-matroska");
    Player { id, max_speed, head_start, opening_bytes, reads_whole_title, ..Player::default() }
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
    let Some(id) = urls::parse_player_id(id) else {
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
    fn a_report_is_clamped_to_its_limits_or_refused_with_the_cause() {
        let parse = |text: &str| parse_report(text.as_bytes());
        let report = parse(r#"{"position_s": -0.02, "speed": 16, "state": "stalled", "new": 1}"#);
        assert_eq!(report, Ok(Playback::new(Duration::ZERO, Speed::FASTEST, PlayerState::Stalled)));
        for (text, cause) in [
            (r#"{"position_s": 1e300, "speed": 1, "state": "paused"}"#, "position_s"),
            (r#"{"position_s": 1, "speed": 1, "state": "asleep"}"#, "asleep"),
            (r#"{"position_s": 1, "state": "paused"}"#, "speed"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
