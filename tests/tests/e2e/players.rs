//! Players that play fast, skip, and read much before they start. `--bench players` measures how long that takes.
//! The limits here only show that data comes faster than the speed of play.

use std::time::Duration;

use fuzzycast_common::units::Clock;
use fuzzycast_tests::players::{MediaInput, NumberedFilm, PlayerApp, TimedPlayer};
use fuzzycast_tests::{Process, TestBed, assert_same, http, wait_until};

use crate::fixtures::{assert_reads, title_status};

/// The id under which the tests' imitation player reports.
const ID: &str = "00000000000000ab";
/// How long a real player's start or skip may take.
const LIMIT: Duration = Duration::from_secs(25);

fn gateway_stalls(address: &str) -> f64 {
    http::metric(&http::get(address, "/metrics").text(), "fuzzycast_gateway_stalls_total")
}

/// Reports the player's position, speed and state to the gateway at `address`.
fn report(address: &str, position_s: u32, speed: u32, state: &str) {
    let body = format!(r#"{{"position_s": {position_s}, "speed": {speed}, "state": "{state}"}}"#);
    assert_eq!(http::send(address, &format!("PUT /players/{ID}"), &body).status, 204);
}

#[test]
fn a_fast_player_is_served_by_multicast_whether_it_reports_or_not() {
    for scheme in ["demand", "merge"] {
        let (bed, film) = TestBed::loopback().with_film(2_000_000);
        let _sender = bed.broadcast(&format!("--bitrate 400k --scheme {scheme}"));
        let (_silent, silent) = bed.gateway(0, "--max-speed 4x");
        let (_reporting, reporting) = bed.gateway(0, "--max-speed 1x");
        let path = format!("/titles/film?player={ID}");
        let replies = [http::get(&silent, "/titles/film"), http::get(&reporting, &path)];
        let readers = replies.map(|reply| std::thread::spawn(|| reply.bytes()));
        let mut speeds = [0.0_f64; 2];
        wait_until("both to finish", || {
            report(&reporting, 0, 4, "playing");
            for (speed, address) in speeds.iter_mut().zip([&silent, &reporting]) {
                *speed = speed.max(title_status(address, "film")["speed"].as_f64().unwrap_or(0.0));
            }
            readers.iter().all(|reader| reader.is_finished())
        });
        for reader in readers {
            assert_same(&reader.join().unwrap(), &film);
        }
        assert_eq!(speeds, [4.0; 2]);
        for address in [&silent, &reporting] {
            let status = title_status(address, "film");
            assert!(status["multicast_bytes"].as_u64() > Some(200_000), "{scheme}: {status}");
        }
    }
}

#[test]
fn players_get_what_they_are_known_to_read_on_opening_and_when_they_skip() {
    let (bed, film) = TestBed::loopback().with_film(8_000_000);
    // At this bit rate, each of the reads below would take two minutes or more at the speed of play.
    let _sender = bed.broadcast("--bitrate 40k");
    for (agent, bytes) in [("Chrome/1", 5_600_000), ("Firefox/1", 600_000), ("libmpv", 600_000)] {
        let (_gateway, address) = bed.gateway(0, "--max-speed 1.01x");
        let mut reply =
            http::request(&address, "GET /titles/film", &[&format!("User-Agent: {agent}")]);
        assert_reads(&mut reply.body, &film[..bytes]);
    }
    let (_gateway, address) = bed.gateway(0, "");
    let mut reply = http::get(&address, &format!("/titles/film?player={ID}"));
    report(&address, 0, 1, "loading");
    assert_reads(&mut reply.body, &film[..2_000_000]);
}

#[test]
fn a_listener_gives_a_player_nothing_until_the_wait_is_over() {
    let (bed, film) = TestBed::loopback().with_film(500_000);
    let _sender = bed.broadcast("--scheme fuzzycast --bitrate 1M --wait 3s");
    let (_gateway, address) = bed.gateway(0, "--no-unicast");
    let clock = Clock::start();
    let mut reply = http::get(&address, "/titles/film");
    assert_reads(&mut reply.body, &film[..1]);
    assert!(clock.now().as_secs_f64() >= 3.0);
    assert_same(&reply.bytes(), &film[1..]);
}

#[test]
fn reported_stalls_reach_the_status_the_metrics_and_the_report() {
    let (bed, _) = TestBed::loopback().with_film(1_000_000);
    let _sender = bed.broadcast("--bitrate 40k");
    let (gateway, address) = bed.gateway(0, "--report r.json");
    let _reply = http::get(&address, &format!("/titles/film?player={ID}"));
    for state in ["loading", "playing", "stalled", "stalled", "playing", "stalled", "paused"] {
        report(&address, 1, 1, state);
    }
    let status = title_status(&address, "film");
    assert!(status["stalls"] == 2 && status["stalled_s"].as_f64() > Some(0.0), "{status}");
    assert_eq!(gateway_stalls(&address), 2.0);

    let path = format!("/players/{ID}");
    let refusal = http::send(&address, &format!("PUT {path}"), r#"{"speed": 1}"#);
    assert!(refusal.status == 400 && refusal.text().contains("position_s"));
    assert_eq!(http::request(&address, &format!("POST {path}"), &[]).status, 405);
    let foreign = http::request(&address, &format!("PUT {path}"), &["Host: evil.example"]);
    assert_eq!(foreign.status, 403);
    gateway.signal("TERM");
    gateway.output();
    assert_eq!(bed.counter("r.json", "stalls"), 2);
}

/// The address of the gateway inside `play TITLE`, taken from the URL on its player's command line.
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
fn each_player_reports_its_speed_and_its_stalls_and_skips_without_waiting_for_play() {
    let bed = TestBed::loopback();
    NumberedFilm::Cover.make(&bed.path("library"), 300);
    // The port makes the name unique, since `gateway_of_play` searches every process on the machine for it.
    let title = format!("cover{}.mp4", bed.port);
    std::fs::rename(bed.path("library/cover.mp4"), bed.path("library").join(&title)).unwrap();
    for app in PlayerApp::ALL {
        // Without the cap, a player could buffer the whole film while it loads, and then could not stall.
        let sender = bed.broadcast("--max-rate 16M");
        let gateway = app.is_browser().then(|| bed.gateway(0, "--max-speed 1x"));
        let input = if let Some((_, address)) = &gateway {
            MediaInput::WebPlayer { gateway: address.clone(), title: title.clone() }
        } else {
            MediaInput::Play(bed.receiver_command(0, &format!("play {title} --max-speed 1x")))
        };
        let mut player = TimedPlayer::new(app, input, LIMIT);
        player.start().unwrap_or_else(|why| panic!("{app:?} did not start: {why:?}"));
        let address = gateway.as_ref().map_or_else(|| gateway_of_play(&title), |it| it.1.clone());
        let wait_for_speed = |speed: f64| {
            let what = format!("{app:?} to report a speed of {speed}");
            wait_until(&what, || title_status(&address, &title)["speed"] == speed);
        };

        // At half speed, a skip of 10 s that had to wait for play would take 20 s.
        player.set_speed(0.5);
        wait_for_speed(0.5);
        for _ in 0..6 {
            player.skip(10).unwrap_or_else(|why| panic!("{app:?} did not skip: {why:?}"));
        }
        player.set_speed(4.0);
        wait_for_speed(4.0);
        player.watch(Duration::from_secs(1));
        let before = gateway_stalls(&address);
        sender.signal("STOP");
        wait_until(&format!("{app:?} to report a stall"), || gateway_stalls(&address) > before);
    }
}

#[test]
#[ignore = "needs ffmpeg, chromium, chromedriver and firefox"]
fn browsers_that_read_much_before_they_play_start_without_waiting_for_play() {
    let bed = TestBed::loopback();
    let cases =
        [(PlayerApp::Chromium, NumberedFilm::Cover), (PlayerApp::Firefox, NumberedFilm::Font)];
    for (_, film) in cases {
        film.make(&bed.path("library"), 120);
    }
    let _sender = bed.broadcast("");
    for (app, film) in cases {
        for reports in [true, false] {
            let (_gateway, address) = bed.gateway(0, "--max-speed 1x");
            let input = if reports {
                MediaInput::WebPlayer { gateway: address, title: film.name().into() }
            } else {
                MediaInput::Url(format!("http://{address}/titles/{}", film.name()))
            };
            let start = TimedPlayer::new(app, input, LIMIT).start();
            assert!(start.is_ok(), "{app:?}, reporting {reports}: {start:?}");
        }
    }
}

#[test]
#[ignore = "needs ffmpeg and mpv"]
fn a_fragmented_mp4_with_no_index_opens_without_waiting_for_play() {
    let bed = TestBed::loopback();
    NumberedFilm::Cover.make(&bed.path(""), 240);
    let fragments = "-frag_duration 1000000 -movflags empty_moov";
    bed.ffmpeg(&format!("-i cover.mp4 -map 0:V -map 0:a -c copy {fragments} library/film.mp4"));
    let _sender = bed.broadcast("");
    let (_gateway, address) = bed.gateway(0, "--max-speed 1x");
    let url = format!("http://{address}/titles/film.mp4");
    let args = format!("-v error -show_entries format=duration -of csv {url}");
    let duration = bed.spawn(0, "ffprobe", &args).text();
    assert!(duration.starts_with("format,240."), "{duration}");

    bed.write("mpv.conf", "vo=null\nao=null\nlength=0.5\nreally-quiet\n");
    let mut play = bed.receiver_command(0, "play film --player mpv --report r.json");
    play.env("MPV_HOME", bed.path(""));
    Process::spawn(play).output();
    let size = bed.path("library/film.mp4").metadata().unwrap().len();
    assert!(bed.counter("r.json", "unicast_bytes") < size * 3 / 4, "{}", bed.json("r.json"));
}
