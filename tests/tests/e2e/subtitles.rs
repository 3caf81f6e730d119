//! Subtitle files, from the library to the players.

use fuzzycast::clip;
use fuzzycast_tests::{Browser, Reply, Stage, eventually, key};
use serde_json::json;

use crate::library::names;
use crate::web::assert_fits_a_phone;

/// In Windows-1252, as most old files are.
const FRENCH: &[u8] =
    b"1\r\n00:00:00,000 --> 00:00:30,000\r\n<i>D\xe9j\xe0 l'\xe9t\xe9</i> <script>\r\n";
const AS_WEBVTT: &str =
    "WEBVTT\n\n00:00:00.000 --> 00:00:30.000\n<i>Déjà l'été</i> &lt;script&gt;\n";

#[test]
fn subtitles_reach_the_playlist_under_every_scheme_and_with_no_unicast() {
    std::thread::scope(|scope| {
        for scheme in ["--http off", "--scheme demand", "--scheme merge", "--scheme unicast"] {
            scope.spawn(move || {
                let stage = Stage::loopback();
                stage.add("a film.mp4", clip(2));
                stage.add("a film.fr.SRT", FRENCH.into());
                stage.add("a film.de.srt", b"1\nwrong\n".into());
                let mut sender = stage.broadcast(&format!("{scheme} --wait 1s"));
                for words in ["1 title on air", "is read as windows-1252", "de.srt: line 2"] {
                    assert!(sender.log().contains(words), "{}", sender.log());
                }
                assert_eq!(names(&stage, 0, ""), ["a film.mp4"]);
                let (_gateway, address) = stage.gateway(0, "");
                let tracks = || -> Vec<_> {
                    let playlist = Reply::to(&address, "GET /playlist.m3u", &[]).text();
                    let urls =
                        playlist.lines().find_map(|it| it.strip_prefix("#EXTVLCOPT:input-slave="));
                    urls.unwrap()
                        .split('#')
                        .map(|url| url.replace(&format!("http://{address}"), "GET "))
                        .collect()
                };
                let [french] = &tracks()[..] else { panic!("{:?}", tracks()) };
                assert!(french.ends_with("/fr.vtt"));
                let reply = Reply::to(&address, french, &[]);
                assert_eq!(reply.header("content-type"), "text/vtt; charset=utf-8");
                assert_eq!(reply.text(), AS_WEBVTT);
                let film = Reply::to(&address, "GET /subtitles/a%20film.mp4/fr.vtt", &[]);
                assert_eq!(film.status, 404);

                stage.add("a film.vtt", AS_WEBVTT.into());
                sender.wait_for("a film.vtt is on air");
                eventually("a second track", || (tracks().len() == 2).then_some(()));
                assert!(!sender.log().contains("a film.mp4"), "{}", sender.log());
            });
        }
    });
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_web_player_shows_the_track_that_is_chosen() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(30));
    stage.add("film.fr.forced.srt", FRENCH.into());
    stage.add("film.<b>.srt", FRENCH.into());
    let _sender = stage.broadcast("--wait 1s");
    let (_gateway, address) = stage.gateway(0, "");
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
    assert_fits_a_phone(&browser);
    assert_eq!(browser.complaints(), [""; 0]);
}
