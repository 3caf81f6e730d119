//! The schemes that follow demand.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{Process, Reply, Stage, eventually, noise};

use crate::assert_same;

#[test]
fn staggered_viewers_get_the_exact_bytes_mostly_by_multicast_under_every_scheme() {
    std::thread::scope(|scope| {
        for scheme in ["demand", "hybrid", "merge", "merge --client-rate 1.5x"] {
            scope.spawn(move || {
                let stage = Stage::loopback();
                let film = stage.add("film", noise(1_500_000, 1));
                let _sender = stage.broadcast(&format!("--scheme {scheme} --bitrate 1M --wait 3s"));
                let join = |n| {
                    sleep(Duration::from_millis(900));
                    stage.receive(0, &format!("play film -o - --wait 3s --report {n}.json"))
                };
                let viewers: Vec<_> = (0..6).map(join).collect();
                viewers
                    .into_iter()
                    .for_each(|viewer| assert_same(&viewer.finish().output(), &film));
                let heard: u64 = (0..6)
                    .map(|n| stage.json(&format!("{n}.json"))["multicast_bytes"].as_u64().unwrap())
                    .sum();
                assert!(heard > 3 * film.len() as u64, "{scheme}: {heard}");
            });
        }
    });
}

#[test]
fn a_viewer_who_cannot_ask_is_told_which_scheme_the_sender_needs() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(1));
    let _sender = stage.broadcast("");
    assert_eq!(stage.receive(0, "list --json").finish().json()[0]["scheme"], "demand");
    stage
        .receive(0, "play film -o - --no-unicast")
        .finish()
        .failed(1, &["--scheme demand", "--scheme fuzzycast"]);
    Process::spawn(stage.sender_command(0, "library --http off --scheme merge"))
        .finish()
        .failed(2, &["needs HTTP"]);
}

#[test]
fn idle_titles_hold_no_groups_and_bad_leases_are_refused() {
    let stage = Stage::loopback();
    (0..2).for_each(|n| _ = stage.add(&format!("film{n}"), noise(500_000, n)));
    let _sender = stage.broadcast("--bitrate 1M --groups 239.193.1.0/29");
    let list = stage.receive(0, "list --json").finish().json();
    let lease = |method, title: usize, body: &str| {
        let request =
            format!("{method} /v1/leases/{}/0000000000000001", list[title]["id"].as_str().unwrap());
        Reply::with_body(&format!("127.0.0.1:{}", stage.port), &request, &[], body)
    };
    let terms = r#"{"position_ms": 0, "due_in_ms": 1000}"#;
    assert!(lease("PUT", 0, terms).text().contains("239.193.1.0"));
    let crowded = lease("PUT", 1, terms);
    assert!(crowded.status == 503 && crowded.text().contains("--groups"));
    assert_eq!(lease("DELETE", 0, "").status, 204);
    assert_eq!(
        lease("PUT", 1, r#"{"position_ms": 4294967295, "due_in_ms": -2147483648, "held": "ff"}"#)
            .status,
        200
    );
    assert_eq!((lease("PUT", 1, "{}").status, lease("GET", 1, "").status), (400, 405));
    eventually("the rate cap on leases", || {
        (0..100)
            .any(|_| lease("DELETE", 1, "").status + lease("PUT", 1, terms).status == 204 + 429)
            .then_some(())
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_falls_quiet_after_its_viewers_vanish() {
    let stage = Stage::on_lan(2);
    stage.add("film", noise(30_000_000, 1));
    (0..300).for_each(|n| _ = stage.add(&format!("idle/{n}"), noise(1000, n)));
    let _sender = stage.broadcast("--bitrate 1M");
    let bps = || {
        let before = stage.lan().sent(0);
        sleep(Duration::from_secs(1));
        (stage.lan().sent(0) - before) * 8
    };
    let viewers = [(); 3].map(|()| stage.receive(1, "play film -o - --wait 2s"));
    eventually("the broadcast to begin", || (bps() > 800_000).then_some(()));
    drop(viewers);
    assert!((0..30).any(|_| bps() < 100_000));
}

#[test]
fn with_a_secret_a_recorded_lease_is_good_only_for_its_own_url() {
    use std::io::{Read, Write};

    use fuzzycast_common::encryption::Encryption;

    let stage = Stage::loopback();
    let film = stage.add("film", noise(100_000, 1));
    stage.tool(0, "keygen --secret s").finish().output();
    let encryption = Encryption::load(Some(&stage.path("s"))).unwrap();
    let put = |route: &str, json: &str| {
        let body = encryption.wrap(json.into());
        let head = format!("PUT {route} HTTP/1.0\r\ncontent-length: {}\r\n\r\n", body.len());
        let (mut stream, mut status) =
            (std::net::TcpStream::connect(stage.address()).unwrap(), [0; 12]);
        stream.write_all(&[head.as_bytes(), &body].concat()).unwrap();
        stream.read_exact(&mut status).unwrap();
        String::from_utf8_lossy(&status[9..]).into_owned()
    };
    for (more, released) in [("", "200"), ("--strict-secret", "403")] {
        let _sender = stage.broadcast(&format!("--bitrate 1M --secret s {more}"));
        let list = stage.receive(0, "list --json --secret s").finish().json();
        let route =
            |lease: u64| format!("/v1/leases/{}/{lease:016x}", list[0]["id"].as_str().unwrap());
        let terms = r#""position_ms": 0, "due_in_ms": 3000"#;
        let bound = format!(r#"{{{terms}, "route": "{}"}}"#, route(1));
        assert_eq!([put(&route(1), &bound), put(&route(2), &bound)], ["200", "403"]);
        assert_eq!(put(&route(3), &format!("{{{terms}}}")), released);
        let viewer = stage.receive(0, "play film -o - --secret s --wait 2s --report report.json");
        assert_same(&viewer.finish().output(), &film);
        assert!(stage.figure("report.json", "multicast_bytes") > 0);
    }
}
