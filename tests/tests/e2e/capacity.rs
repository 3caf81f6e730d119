//! A sender that is full, a port that is slow, and a class that presses play together.

use std::io::Read;
use std::time::Duration;

use fuzzycast_tests::{Process, Reply, Stage, eventually, noise};
use serde_json::Value;

use crate::assert_same;
use crate::players::status;

/// Three titles at 1 Mb/s fill it.
const SMALL: &str = "--bitrate 1M --max-rate 4M";

fn sender_status(stage: &Stage) -> Value {
    serde_json::from_str(&Reply::to(&stage.address(), "GET /status.json", &[]).text()).unwrap()
}

fn library(stage: &Stage) -> [Vec<u8>; 4] {
    [0, 1, 2, 3].map(|n| stage.add(&format!("film{n}"), noise(6_000_000, n)))
}

/// A viewer of each of the first three titles. They stop reading, and so stay.
fn fill(stage: &Stage, gateway: &str) -> [Reply; 3] {
    let viewers = [0, 1, 2].map(|n| Reply::to(gateway, &format!("GET /titles/film{n}"), &[]));
    assert_eq!(viewers.each_ref().map(|it| it.status), [200; 3]);
    eventually("the headroom to go", || {
        (sender_status(stage)["headroom_bps"].as_f64() < Some(1e6)).then_some(())
    });
    viewers
}

#[test]
fn a_full_sender_refuses_newcomers_until_a_viewer_leaves_and_lets_its_own_seek() {
    for scheme in ["demand", "merge", "hybrid"] {
        let stage = Stage::loopback();
        let films = library(&stage);
        let _sender = stage.broadcast(&format!("{SMALL} --scheme {scheme}"));
        let (_gateway, gateway) = stage.gateway(0, "--max-speed 1x");
        let [first, _second, _third] = fill(&stage, &gateway);

        let refusal = Reply::to(&gateway, "GET /titles/film3", &[]);
        assert_eq!((refusal.status, refusal.header("retry-after")), (503, "30"), "{scheme}");
        assert!(refusal.text().contains("the sender is full"));
        for play in ["play film3 -o -", "play film3 --player true"] {
            let viewer = stage.receive(0, play).finish();
            viewer.failed(1, &["the sender is full", "try again in 30 s"]);
            assert!(viewer.stdout.is_empty());
        }
        eventually("the refusals to be counted", || {
            (sender_status(&stage)["total"]["refusals"].as_u64() >= Some(3)).then_some(())
        });

        let seek = Reply::to(&gateway, "GET /titles/film0", &["Range: bytes=4000000-4200000"]);
        assert_same(&seek.bytes(), &films[0][4_000_000..=4_200_000]);
        drop(first);
        eventually("a newcomer to be admitted", || {
            (Reply::to(&gateway, "GET /titles/film3", &[]).status == 200).then_some(())
        });
    }
}

#[test]
fn a_newcomer_who_is_refused_goes_to_a_second_sender() {
    let stage = Stage::loopback();
    let films = library(&stage);
    let _full = stage.broadcast(SMALL);
    let (_gateway, gateway) = stage.gateway(0, "--max-speed 1x");
    let _viewers = fill(&stage, &gateway);
    // A viewer who is willing to wait keeps asking.
    let (_viewer, mut pipe) =
        Process::piped(stage.receiver_command(0, "play film3 -o - --wait 12s"));
    eventually("it to be refused", || {
        (sender_status(&stage)["total"]["refusals"].as_u64() > Some(0)).then_some(())
    });

    let _second = stage.broadcast("--bitrate 1M --http 0 --state-dir second");
    let mut bytes = vec![0; 1000];
    pipe.read_exact(&mut bytes).unwrap();
    assert_same(&bytes, &films[3][..1000]);
}

#[test]
fn receivers_of_the_first_release_are_refused_in_words_that_they_know_unless_they_are_watching() {
    let stage = Stage::loopback();
    library(&stage);
    let _sender = stage.broadcast(SMALL);
    let list = stage.receive(0, "list --json").finish().json();
    let lease = |title: usize, lease: u64| {
        let request =
            format!("PUT /v1/leases/{}/{lease:016x}", list[title]["id"].as_str().unwrap());
        let terms = format!(r#"{{"position_ms": {}, "due_in_ms": 3000}}"#, lease * 10_000);
        Reply::with_body(&stage.address(), &request, &[], &terms)
    };
    assert_eq!([lease(0, 0), lease(1, 0), lease(2, 0)].map(|it| it.status), [200; 3]);
    let refusal = lease(3, 0);
    assert_eq!((refusal.status, refusal.header("retry-after")), (503, "30"));
    assert_eq!(lease(0, 4).status, 200, "it is a seek");
}

#[test]
fn a_class_that_presses_play_together_shares_its_opening() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(2_000_000, 1));
    let _sender = stage.broadcast("--bitrate 400k");
    let gateways: Vec<_> = (0..16).map(|_| stage.gateway(0, "")).collect();
    for (_, address) in &gateways {
        Reply::to(address, "GET /titles.json", &[]).bytes();
    }
    std::thread::scope(|scope| {
        for (_, address) in &gateways {
            let film = &film;
            scope.spawn(move || {
                let reply = Reply::to(address, "GET /titles/film", &["Range: bytes=0-249999"]);
                assert_same(&reply.bytes(), &film[..250_000]);
            });
        }
    });
    // Alone, a viewer fetches all of those five seconds.
    let fetched =
        |(_, address): &(Process, String)| status(address, "film")["unicast_bytes"].as_u64();
    let fetched: Vec<_> = gateways.iter().filter_map(fetched).collect();
    assert!(fetched.iter().filter(|bytes| **bytes < 125_000).count() >= 4, "{fetched:?}");
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_viewer_of_a_popular_film_leaves_what_does_not_fit_its_port_and_loses_little() {
    for scheme in ["demand", "fuzzycast"] {
        let stage = Stage::on_lan(2);
        let film = stage.add("film", noise(7_000_000, 1));
        let _sender = stage.broadcast(&format!("--scheme {scheme} --bitrate 4M --wait 500ms"));
        let list = stage.receive(1, "list --json").finish().json();
        // Two viewers a second begin the film, which makes three streams of it.
        if scheme == "demand" {
            let url =
                format!("http://{}/v1/leases/{}", stage.address(), list[0]["id"].as_str().unwrap());
            let lease = |n: u32| {
                let terms = format!(r#"{{"position_ms": 0, "due_in_ms": {}}}"#, n * 500);
                format!("curl -fsS -X PUT -d '{terms}' {url}/{n:016x}")
            };
            stage.lan().shell(0, &(0..24).map(lease).collect::<Vec<_>>().join(" && "));
            // One who came within a second of them would share their opening, whatever its port.
            std::thread::sleep(Duration::from_millis(1500));
        }
        stage.lan().limit(1, 7_000_000);
        let viewer = stage.receive(1, "play film -o -").finish();
        assert!(viewer.log.contains("this host's port carries"), "{}", viewer.log);
        assert_same(&viewer.output(), &film);
        // What TCP loses as it starts depends on the host's congestion control, and not on ours.
        let counter = stage.lan().shell(0, "nstat -asz TcpRetransSegs");
        let resent: u64 = counter.split_whitespace().nth(2).unwrap().parse().unwrap();
        let dropped = stage.lan().queue_drops(1).saturating_sub(resent);
        let passed = stage.lan().received(1) / 1500;
        assert!(dropped * 100 <= (dropped + passed) * 10, "{scheme}: {dropped} to {passed}");
    }
}
