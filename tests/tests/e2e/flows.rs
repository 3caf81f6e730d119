//! Unicast under load: admission, downloads by a deadline, and failover.

use std::io::Read;

use fuzzycast_tests::{Process, TestBed, assert_same, http, noise, wait_until};

#[test]
fn a_full_sender_refuses_newcomers_and_serves_those_it_admitted() {
    let (bed, film) = TestBed::loopback().with_film(600_000);
    let _sender = bed.broadcast("--scheme unicast --bitrate 400k --max-rate 1.2M");
    let viewers: Vec<_> = (0..8).map(|_| bed.receive(0, "play film -o -")).collect();
    let (refused, served): (Vec<_>, Vec<_>) =
        viewers.into_iter().map(Process::finish).partition(|it| it.log.contains("cannot start"));
    assert!(!refused.is_empty() && served.len() >= 2);
    for viewer in refused {
        viewer.assert_exit(1, &["the sender is full", "try again in 30 s"]);
    }
    for viewer in served {
        assert_same(&viewer.output(), &film);
    }
    bed.receive(0, "play film -o - --no-unicast").finish().assert_exit(1, &["--scheme unicast"]);
}

#[test]
fn a_refusal_is_a_503_that_says_when_to_try_again() {
    let (bed, _) = TestBed::loopback().with_film(4_000_000);
    let _sender = bed.broadcast("--scheme unicast --bitrate 2M --max-rate 3M");
    let ids = bed.title_ids(0, "");
    let (_gateway, gateway) = bed.gateway(0, "");
    let claim = |flow: u64| {
        let request = format!("PUT /v1/flows/{}/{flow:016x}", ids[0]);
        let body = r#"{"needs": [{"frame": 0, "due_in_ms": 2000, "reading": "playing"}], "room_bytes": 9000000}"#;
        http::send(&bed.sender_address(), &request, body)
    };
    assert_eq!(claim(1).status, 200);
    let refusal = claim(2);
    assert_eq!((refusal.status, refusal.header("retry-after")), (503, "30"));
    assert_eq!(claim(1).status, 200);
    let passed_on = http::get(&gateway, "/titles/film");
    assert_eq!((passed_on.status, passed_on.header("retry-after")), (503, "30"));
    assert!(passed_on.text().contains("the sender is full"));
}

#[test]
fn fetch_uses_the_broadcast_if_there_is_time_and_unicast_if_not() {
    let bed = TestBed::loopback();
    let short = bed.add("a/short", noise(300_000, 1));
    let long = bed.add("long", noise(9_000_000, 2));
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 1M");
    bed.receive(0, "fetch a/short --by 10m -o box --report slow.json").output();
    bed.receive(0, "fetch a/short long --by 60s -o box --report fast.json").output();
    assert_same(&bed.read("box/short"), &short);
    assert_same(&bed.read("box/long"), &long);
    assert_eq!(bed.json("slow.json")["unicast_bytes"], 0);
    assert!(bed.counter("fast.json", "unicast_bytes") > 0);
    bed.receive(0, "fetch long --by soon").finish().assert_exit(2, &["07:00"]);
}

#[test]
fn a_viewer_moves_to_another_sender_when_its_own_is_killed() {
    for scheme in ["demand", "unicast --client-buffer 256KiB", "fuzzycast --wait 1s"] {
        let (bed, film) = TestBed::loopback().with_film(2_500_000);
        let first = bed.broadcast(&format!("--scheme {scheme} --bitrate 2M"));
        let (viewer, mut pipe) = Process::piped(bed.receiver_command(0, "play film -o -"));
        let mut bytes = vec![0; 1000];
        pipe.read_exact(&mut bytes).unwrap();

        bed.add("other", noise(1000, 2));
        let _second =
            bed.broadcast(&format!("--scheme {scheme} --bitrate 2M --http 0 --state-dir second"));
        wait_until("both senders to be listed", || bed.list(0, "").len() == 2);
        first.signal("KILL");
        pipe.read_to_end(&mut bytes).unwrap();
        assert_same(&bytes, &film);
        viewer.output();
    }
}
