//! Players that go fast, skip, and read much on opening. How quickly is for `--bench players` to say:
//! the limits here are only shorter than it would take at the speed of play.

use std::io::Read;
use std::time::Duration;

use fuzzycast_common::units::Clock;
use fuzzycast_tests::players::{Film, Kind, Source, Viewer};
use fuzzycast_tests::{Process, Reply, Stage, eventually, metric, noise};
use serde_json::Value;

use crate::assert_same;

const ID: &str = "00000000000000ab";
const LIMIT: Duration = Duration::from_secs(25);

pub(crate) fn status(address: &str, title: &str) -> Value {
    serde_json::from_str(&Reply::to(address, &format!("GET /status/{title}"), &[]).text()).unwrap()
}

fn report(address: &str, position_s: u32, speed: u32, state: &str) {
    let body = format!(r#"{{"position_s": {position_s}, "speed": {speed}, "state": "{state}"}}"#);
    assert_eq!(Reply::with_body(address, &format!("PUT /players/{ID}"), &[], &body).status, 204);
}

/// Reads as many bytes as are expected, and compares them.
#[track_caller]
fn assert_reads(reply: &mut Reply, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    reply.body.read_exact(&mut bytes).unwrap();
    assert_same(&bytes, expected);
}

#[test]
fn a_fast_player_is_served_by_multicast_whether_it_reports_or_not() {
    for scheme in ["demand", "merge"] {
        let stage = Stage::loopback();
        let film = stage.add("film", noise(2_000_000, 1));
        let _sender = stage.broadcast(&format!("--bitrate 400k --scheme {scheme}"));
        let (_silent, silent) = stage.gateway(0, "--max-speed 4x");
        let (_reporting, reporting) = stage.gateway(0, "--max-speed 1x");
        let path = format!("GET /titles/film?player={ID}");
        let replies =
            [Reply::to(&silent, "GET /titles/film", &[]), Reply::to(&reporting, &path, &[])];
        let readers = replies.map(|reply| std::thread::spawn(|| reply.bytes()));
        let mut speeds = [0.0; 2];
        eventually("both to finish", || {
            report(&reporting, 0, 4, "playing");
            for (speed, address) in speeds.iter_mut().zip([&silent, &reporting]) {
                *speed = f64::max(*speed, status(address, "film")["speed"].as_f64().unwrap_or(0.0));
            }
            readers.iter().all(|reader| reader.is_finished()).then_some(())
        });
        readers.into_iter().for_each(|reader| assert_same(&reader.join().unwrap(), &film));
        assert_eq!(speeds, [4.0; 2]);
        for address in [&silent, &reporting] {
            let status = status(address, "film");
            assert!(status["multicast_bytes"].as_u64() > Some(200_000), "{scheme}: {status}");
        }
    }
}

#[test]
fn players_get_what_they_are_known_to_read_on_opening_and_when_they_skip() {
    let stage = Stage::loopback();
    // At the speed of play, each of these reads would take two minutes or more.
    let film = stage.add("film", noise(8_000_000, 1));
    let _sender = stage.broadcast("--bitrate 40k");
    for (agent, bytes) in [("Chrome/1", 5_600_000), ("Firefox/1", 600_000), ("libmpv", 600_000)] {
        let (_gateway, address) = stage.gateway(0, "--max-speed 1.01x");
        let mut reply = Reply::to(&address, "GET /titles/film", &[&format!("User-Agent: {agent}")]);
        assert_reads(&mut reply, &film[..bytes]);
    }
    let (_gateway, address) = stage.gateway(0, "");
    let mut reply = Reply::to(&address, &format!("GET /titles/film?player={ID}"), &[]);
    report(&address, 0, 1, "loading");
    assert_reads(&mut reply, &film[..2_000_000]);
}

#[test]
fn a_listener_gives_a_player_nothing_until_the_wait_is_over() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(500_000, 1));
    let _sender = stage.broadcast("--scheme fuzzycast --bitrate 1M --wait 3s");
    let (_gateway, address) = stage.gateway(0, "--no-unicast");
    let clock = Clock::start();
    let mut reply = Reply::to(&address, "GET /titles/film", &[]);
    assert_reads(&mut reply, &film[..1]);
    assert!(clock.now().as_secs_f64() >= 3.0);
    assert_same(&reply.bytes(), &film[1..]);
}

#[test]
fn reported_stalls_reach_the_status_the_metrics_and_the_report() {
    let stage = Stage::loopback();
    stage.add("film", noise(1_000_000, 1));
    let _sender = stage.broadcast("--bitrate 40k");
    let (gateway, address) = stage.gateway(0, "--report r.json");
    let _reply = Reply::to(&address, &format!("GET /titles/film?player={ID}"), &[]);
    for state in ["loading", "playing", "stalled", "stalled", "playing", "stalled", "paused"] {
        report(&address, 1, 1, state);
    }
    let status = status(&address, "film");
    assert!(status["stalls"] == 2 && status["stalled_s"].as_f64() > Some(0.0), "{status}");
    let page = Reply::to(&address, "GET /metrics", &[]).text();
    assert_eq!(metric(&page, "fuzzycast_gateway_stalls_total"), 2.0);

    let path = format!("/players/{ID}");
    let refusal = Reply::with_body(&address, &format!("PUT {path}"), &[], r#"{"speed": 1}"#);
    assert!(refusal.status == 400 && refusal.text().contains("position_s"));
    assert_eq!(Reply::to(&address, &format!("POST {path}"), &[]).status, 405);
    assert_eq!(Reply::to(&address, &format!("PUT {path}"), &["Host: evil.example"]).status, 403);
    gateway.signal("TERM");
    gateway.finish().output();
    assert_eq!(stage.figure("r.json", "stalls"), 2);
}

/// Where the gateway of the `play` on this stage listens, from its player's command line.
fn gateway_of_play(title: &str) -> String {
    let address = |entry: std::fs::DirEntry| {
        let arguments = std::fs::read_to_string(entry.path().join("cmdline")).ok()?;
        let url =
            arguments.split('\0').find(|it| it.contains(&format!("/titles/{title}?player=")))?;
        Some(url.split('/').nth(2)?.to_owned())
    };
    std::fs::read_dir("/proc").unwrap().flatten().find_map(address).expect("a player is running")
}

#[test]
#[ignore = "needs ffmpeg, chromium, chromedriver, firefox, mpv and vlc"]
fn each_player_tells_its_speed_and_its_stalls_and_skips_without_waiting_for_play() {
    let stage = Stage::loopback();
    Film::Cover.make(&stage.path("library"), 300);
    let title = format!("cover{}.mp4", stage.port);
    std::fs::rename(stage.path("library/cover.mp4"), stage.path("library").join(&title)).unwrap();
    for kind in Kind::ALL {
        // The cap keeps a player from taking the whole film while it loads, after which it cannot stall.
        let sender = stage.broadcast("--max-rate 16M");
        let gateway = kind.is_browser().then(|| stage.gateway(0, "--max-speed 1x"));
        let source = match &gateway {
            Some((_, address)) => {
                Source::WebPlayer { gateway: address.clone(), title: title.clone() }
            }
            None => {
                Source::Play(stage.receiver_command(0, &format!("play {title} --max-speed 1x")))
            }
        };
        let mut viewer = Viewer::new(kind, source, LIMIT);
        viewer.start().unwrap_or_else(|miss| panic!("{kind:?} did not start: {miss:?}"));
        let address = gateway.as_ref().map_or_else(|| gateway_of_play(&title), |it| it.1.clone());
        let look = |what: &str, is_so: &dyn Fn(&Value) -> bool| {
            let what = format!("{kind:?} to tell of {what}");
            eventually(&what, || is_so(&status(&address, &title)).then_some(()));
        };

        // At this speed, reading on for ten seconds of the film would take twenty.
        viewer.set_speed(0.5);
        look("its speed", &|status| status["speed"] == 0.5);
        for _ in 0..6 {
            viewer.skip(10).unwrap_or_else(|miss| panic!("{kind:?} did not skip: {miss:?}"));
        }
        viewer.set_speed(4.0);
        look("its new speed", &|status| status["speed"] == 4.0);
        viewer.watch(Duration::from_secs(1));
        let stalls = || {
            metric(
                &Reply::to(&address, "GET /metrics", &[]).text(),
                "fuzzycast_gateway_stalls_total",
            )
        };
        let before = stalls();
        sender.signal("STOP");
        eventually(&format!("{kind:?} to tell of a stall"), || (stalls() > before).then_some(()));
    }
}

#[test]
#[ignore = "needs ffmpeg, chromium, chromedriver and firefox"]
fn browsers_that_read_much_before_they_play_start_without_waiting_for_play() {
    let stage = Stage::loopback();
    let cases = [(Kind::Chromium, Film::Cover), (Kind::Firefox, Film::Font)];
    cases.iter().for_each(|(_, film)| film.make(&stage.path("library"), 120));
    let _sender = stage.broadcast("");
    for (kind, film) in cases {
        for reports in [true, false] {
            let (_gateway, address) = stage.gateway(0, "--max-speed 1x");
            let source = match reports {
                true => Source::WebPlayer { gateway: address, title: film.name().into() },
                false => Source::Url(format!("http://{address}/titles/{}", film.name())),
            };
            let start = Viewer::new(kind, source, LIMIT).start();
            assert!(start.is_ok(), "{kind:?}, reporting {reports}: {start:?}");
        }
    }
}

#[test]
#[ignore = "needs ffmpeg and mpv"]
fn a_fragmented_mp4_with_no_index_opens_without_waiting_for_play() {
    let stage = Stage::loopback();
    let run = |program: &str, args: &str| {
        Process::spawn(stage.command(0, program, args)).finish().output()
    };
    Film::Cover.make(&stage.path(""), 240);
    run(
        "ffmpeg",
        "-v error -i cover.mp4 -map 0:V -map 0:a -c copy -frag_duration 1000000
         -movflags empty_moov library/film.mp4",
    );
    let _sender = stage.broadcast("");
    let (_gateway, address) = stage.gateway(0, "--max-speed 1x");
    let url = format!("http://{address}/titles/film.mp4");
    let duration = run("ffprobe", &format!("-v error -show_entries format=duration -of csv {url}"));
    assert!(duration.starts_with(b"format,240."), "{}", String::from_utf8_lossy(&duration));

    std::fs::write(stage.path("mpv.conf"), "vo=null\nao=null\nlength=0.5\nreally-quiet\n").unwrap();
    let mut play = stage.receiver_command(0, "play film --player mpv --report r.json");
    play.env("MPV_HOME", stage.path(""));
    Process::spawn(play).finish().output();
    let size = stage.path("library/film.mp4").metadata().unwrap().len();
    assert!(stage.figure("r.json", "unicast_bytes") < size * 3 / 4, "{}", stage.json("r.json"));
}
