//! Subtitle files, from the library to the players.

use fuzzycast::clip;
use fuzzycast_tests::{Browser, TestBed, http, in_parallel, key, wait_until};
use serde_json::json;

/// A SubRip file in Windows-1252, as most old ones are.
const FRENCH: &[u8] =
    b"1\r\n00:00:00,000 --> 00:00:30,000\r\n<i>D\xe9j\xe0 l'\xe9t\xe9</i> <script>\r\n";
const AS_WEBVTT: &str =
    "WEBVTT\n\n00:00:00.000 --> 00:00:30.000\n<i>Déjà l'été</i> &lt;script&gt;\n";

#[test]
fn subtitles_reach_the_playlist_under_every_scheme_and_with_no_unicast() {
    let cases = ["--http off", "--scheme demand", "--scheme merge", "--scheme unicast"];
    in_parallel(cases, |scheme| {
        let bed = TestBed::loopback();
        bed.add("a film.mp4", clip(2));
        bed.add("a film.fr.SRT", FRENCH.into());
        bed.add("a film.de.srt", b"1\nwrong\n".into());
        let mut sender = bed.broadcast(&format!("{scheme} --wait 1s"));
        for words in ["1 title on air", "is read as windows-1252", "de.srt: line 2"] {
            assert!(sender.log().contains(words), "{}", sender.log());
        }
        assert_eq!(bed.title_names(0, ""), ["a film.mp4"]);
        let (_gateway, address) = bed.gateway(0, "");
        // A request for each track that the playlist names.
        let tracks = || -> Vec<_> {
            let playlist = http::get(&address, "/playlist.m3u").text();
            let urls = playlist.lines().find_map(|it| it.strip_prefix("#EXTVLCOPT:input-slave="));
            let request = |url: &str| url.replace(&format!("http://{address}"), "GET ");
            urls.unwrap().split('#').map(request).collect()
        };
        let [french] = &tracks()[..] else { panic!("{:?}", tracks()) };
        assert!(french.ends_with("/fr.vtt"));
        let reply = http::request(&address, french, &[]);
        assert_eq!(reply.header("content-type"), "text/vtt; charset=utf-8");
        assert_eq!(reply.text(), AS_WEBVTT);
        let film = http::get(&address, "/subtitles/a%20film.mp4/fr.vtt");
        assert_eq!(film.status, 404);

        bed.add("a film.vtt", AS_WEBVTT.into());
        sender.wait_for("a film.vtt is on air");
        wait_until("a second track", || tracks().len() == 2);
        assert!(!sender.log().contains("a film.mp4"), "{}", sender.log());
    });
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_web_player_shows_the_track_that_is_chosen() {
    let bed = TestBed::loopback();
    bed.add("film.mp4", clip(30));
    bed.add("film.fr.forced.srt", FRENCH.into());
    bed.add("film.<b>.srt", FRENCH.into());
    let (_programs, address) = bed.broadcast_to_gateway("--wait 1s");
    let browser = Browser::open(&format!("http://{address}/#film.mp4"));
    browser.until("!$('#subtitles').hidden");
    let menu = browser.eval("$$('#subtitles option').map((it) => it.text)");
    assert_eq!(menu, json!(["No subtitles", "<b>", "French (forced)"]));
    browser.eval("$('#subtitles').focus()");
    browser.press(&key::DOWN.repeat(2));
    browser.eval("video.play()");
    browser.until("video.textTracks[1].activeCues?.length == 1");
    let shown = browser.eval("video.textTracks[1].activeCues[0].getCueAsHTML().textContent");
    assert_eq!(shown, "Déjà l'été <script>");
    browser.assert_fits_a_phone();
    assert_eq!(browser.console_warnings(), [""; 0]);
}
