//! The schemes that transmit only what viewers lease (`demand`, `hybrid` and `merge`), and the lease requests.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_tests::{TestBed, assert_same, http, in_parallel, noise, wait_until};

#[test]
fn staggered_viewers_get_the_exact_bytes_mostly_by_multicast_under_every_scheme() {
    in_parallel(["demand", "hybrid", "merge", "merge --client-rate 1.5x"], |scheme| {
        let (bed, film) = TestBed::loopback().with_film(1_500_000);
        let _sender = bed.broadcast(&format!("--scheme {scheme} --bitrate 1M --wait 3s"));
        let join = |n| {
            sleep(Duration::from_millis(900));
            bed.receive(0, &format!("play film -o - --wait 3s --report {n}.json"))
        };
        let viewers: Vec<_> = (0..6).map(join).collect();
        for viewer in viewers {
            assert_same(&viewer.output(), &film);
        }
        let multicast: u64 =
            (0..6).map(|n| bed.counter(&format!("{n}.json"), "multicast_bytes")).sum();
        assert!(multicast > 3 * film.len() as u64, "{scheme}: {multicast}");
    });
}

#[test]
fn a_viewer_without_unicast_is_told_which_scheme_the_sender_needs() {
    let (bed, _) = TestBed::loopback().with_title("film.mp4", clip(1));
    let _sender = bed.broadcast("");
    assert_eq!(bed.list(0, "")[0]["scheme"], "demand");
    let listener = bed.receive(0, "play film -o - --no-unicast").finish();
    listener.assert_exit(1, &["--scheme demand", "--scheme fuzzycast"]);
    bed.spawn_sender("library --http off --scheme merge").finish().assert_exit(2, &["needs HTTP"]);
}

#[test]
fn idle_titles_hold_no_groups_and_bad_leases_are_refused() {
    let bed = TestBed::loopback();
    bed.add("film0", noise(500_000, 0));
    bed.add("film1", noise(500_000, 1));
    // Eight groups are enough for only one title at a time.
    let _sender = bed.broadcast("--bitrate 1M --groups 239.193.1.0/29");
    let ids = bed.title_ids(0, "");
    let lease = |method, title: usize, body: &str| {
        let request = format!("{method} /v1/leases/{}/0000000000000001", ids[title]);
        http::send(&bed.sender_address(), &request, body)
    };
    let terms = r#"{"position_ms": 0, "due_in_ms": 1000}"#;
    assert!(lease("PUT", 0, terms).text().contains("239.193.1.0"));
    let crowded = lease("PUT", 1, terms);
    assert!(crowded.status == 503 && crowded.text().contains("--groups"));
    assert_eq!(lease("DELETE", 0, "").status, 204);
    let extreme = r#"{"position_ms": 4294967295, "due_in_ms": -2147483648, "held": "ff"}"#;
    assert_eq!(lease("PUT", 1, extreme).status, 200);
    assert_eq!((lease("PUT", 1, "{}").status, lease("GET", 1, "").status), (400, 405));
    let end_and_renew = || (lease("DELETE", 1, "").status, lease("PUT", 1, terms).status);
    wait_until("the rate cap on leases", || (0..100).any(|_| end_and_renew() == (204, 429)));
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_falls_quiet_after_its_viewers_vanish() {
    let (bed, _) = TestBed::on_lan(2).with_film(30_000_000);
    for n in 0..300 {
        bed.add(&format!("idle/{n}"), noise(1000, n));
    }
    let _sender = bed.broadcast("--bitrate 1M");
    let bps = || {
        let before = bed.lan().sent(0);
        sleep(Duration::from_secs(1));
        (bed.lan().sent(0) - before) * 8
    };
    let viewers = [(); 3].map(|()| bed.receive(1, "play film -o - --wait 2s"));
    wait_until("the broadcast to begin", || bps() > 800_000);
    drop(viewers);
    assert!((0..30).any(|_| bps() < 100_000));
}

#[test]
fn with_a_secret_a_recorded_lease_is_good_only_for_its_own_url() {
    let (bed, film) = TestBed::loopback().with_film(100_000);
    bed.make_secret("s");
    let encryption = Encryption::load(Some(&bed.path("s"))).unwrap();
    // Sends `json` encrypted, and returns the status code.
    let put = |route: &str, json: &str| {
        let body = encryption.encrypt_message(json.into());
        let head = format!("PUT {route} HTTP/1.0\r\ncontent-length: {}\r\n\r\n", body.len());
        let mut stream = TcpStream::connect(bed.sender_address()).unwrap();
        stream.write_all(&[head.as_bytes(), &body].concat()).unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        String::from_utf8_lossy(&status[9..]).into_owned()
    };
    // A lease with no `route`, as the first release sends, is accepted unless the sender is strict.
    for (strict, without_route) in [("", "200"), ("--strict-secret", "403")] {
        let _sender = bed.broadcast(&format!("--bitrate 1M --secret s {strict}"));
        let ids = bed.title_ids(0, "--secret s");
        let route = |lease: u64| format!("/v1/leases/{}/{lease:016x}", ids[0]);
        let terms = r#""position_ms": 0, "due_in_ms": 3000"#;
        let bound = format!(r#"{{{terms}, "route": "{}"}}"#, route(1));
        assert_eq!([put(&route(1), &bound), put(&route(2), &bound)], ["200", "403"]);
        assert_eq!(put(&route(3), &format!("{{{terms}}}")), without_route);
        let viewer = bed.receive(0, "play film -o - --secret s --wait 2s --report report.json");
        assert_same(&viewer.output(), &film);
        assert!(bed.counter("report.json", "multicast_bytes") > 0);
    }
}
