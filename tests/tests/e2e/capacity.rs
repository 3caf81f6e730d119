//! Limited capacity: a sender at its rate cap, a slow port, and many viewers who start together.

use std::time::Duration;

use fuzzycast_tests::{
    HttpReply, Process, TestBed, assert_same, http, in_parallel, noise, wait_until,
};

use crate::fixtures::{assert_reads, title_status};

/// Options for a sender that three titles at 1 Mb/s fill.
const SMALL: &str = "--bitrate 1M --max-rate 4M";

fn refusals(bed: &TestBed) -> Option<u64> {
    bed.sender_get("/status.json").json()["total"]["refusals"].as_u64()
}

fn add_four_films(bed: &TestBed) -> [Vec<u8>; 4] {
    [0, 1, 2, 3].map(|n| bed.add(&format!("film{n}"), noise(6_000_000, n)))
}

/// Fills the sender with a viewer of each of the first three titles. They never read, so they never finish.
fn fill(bed: &TestBed, gateway: &str) -> [HttpReply; 3] {
    let viewers = [0, 1, 2].map(|n| http::get(gateway, &format!("/titles/film{n}")));
    assert_eq!(viewers.each_ref().map(|it| it.status), [200; 3]);
    let headroom = || bed.sender_get("/status.json").json()["headroom_bps"].as_f64();
    wait_until("the headroom to go", || headroom() < Some(1e6));
    viewers
}

#[test]
fn a_full_sender_refuses_newcomers_until_a_viewer_leaves_but_lets_its_viewers_seek() {
    for scheme in ["demand", "merge", "hybrid"] {
        let bed = TestBed::loopback();
        let films = add_four_films(&bed);
        let _sender = bed.broadcast(&format!("{SMALL} --scheme {scheme}"));
        let (_gateway, gateway) = bed.gateway(0, "--max-speed 1x");
        let [first, _second, _third] = fill(&bed, &gateway);

        let refusal = http::get(&gateway, "/titles/film3");
        assert_eq!((refusal.status, refusal.header("retry-after")), (503, "30"), "{scheme}");
        assert!(refusal.text().contains("the sender is full"));
        for play in ["play film3 -o -", "play film3 --player true"] {
            let viewer = bed.receive(0, play).finish();
            viewer.assert_exit(1, &["the sender is full", "try again in 30 s"]);
            assert!(viewer.stdout.is_empty());
        }
        wait_until("the refusals to be counted", || refusals(&bed) >= Some(3));

        let seek = http::request(&gateway, "GET /titles/film0", &["Range: bytes=4000000-4200000"]);
        assert_same(&seek.bytes(), &films[0][4_000_000..=4_200_000]);
        drop(first);
        wait_until("a newcomer's admission", || http::get(&gateway, "/titles/film3").status == 200);
    }
}

#[test]
fn a_newcomer_who_is_refused_goes_to_a_second_sender() {
    let bed = TestBed::loopback();
    let films = add_four_films(&bed);
    let _full = bed.broadcast(SMALL);
    let (_gateway, gateway) = bed.gateway(0, "--max-speed 1x");
    let _viewers = fill(&bed, &gateway);
    // With `--wait`, a viewer that is refused keeps asking.
    let (_viewer, mut pipe) = Process::piped(bed.receiver_command(0, "play film3 -o - --wait 12s"));
    wait_until("it to be refused", || refusals(&bed) > Some(0));

    let _second = bed.broadcast("--bitrate 1M --http 0 --state-dir second");
    assert_reads(&mut pipe, &films[3][..1000]);
}

#[test]
fn a_lease_in_the_first_releases_format_gets_a_503_from_a_full_sender_unless_it_is_a_seek() {
    let bed = TestBed::loopback();
    add_four_films(&bed);
    let _sender = bed.broadcast(SMALL);
    let ids = bed.title_ids(0, "");
    let lease = |title: usize, lease: u64| {
        let request = format!("PUT /v1/leases/{}/{lease:016x}", ids[title]);
        let terms = format!(r#"{{"position_ms": {}, "due_in_ms": 3000}}"#, lease * 10_000);
        http::send(&bed.sender_address(), &request, &terms)
    };
    assert_eq!([lease(0, 0), lease(1, 0), lease(2, 0)].map(|it| it.status), [200; 3]);
    let refusal = lease(3, 0);
    assert_eq!((refusal.status, refusal.header("retry-after")), (503, "30"));
    assert_eq!(lease(0, 4).status, 200, "it is a seek");
}

#[test]
fn viewers_who_start_together_share_their_opening() {
    let (bed, film) = TestBed::loopback().with_film(2_000_000);
    let _sender = bed.broadcast("--bitrate 400k");
    let gateways: Vec<_> = (0..16).map(|_| bed.gateway(0, "")).collect();
    for (_, address) in &gateways {
        http::get(address, "/titles.json").bytes();
    }
    in_parallel(&gateways, |(_, address)| {
        let reply = http::request(address, "GET /titles/film", &["Range: bytes=0-249999"]);
        assert_same(&reply.bytes(), &film[..250_000]);
    });
    // Those 250,000 bytes are five seconds of play. A viewer who started alone would fetch all of them by unicast.
    let fetched =
        |(_, address): &(_, String)| title_status(address, "film")["unicast_bytes"].as_u64();
    let fetched: Vec<_> = gateways.iter().filter_map(fetched).collect();
    assert!(fetched.iter().filter(|bytes| **bytes < 125_000).count() >= 4, "{fetched:?}");
}

#[test]
#[ignore = "needs root, iproute2 and curl"]
fn a_viewer_of_a_popular_film_leaves_what_does_not_fit_its_port_and_loses_little() {
    for scheme in ["demand", "fuzzycast"] {
        let (bed, film) = TestBed::on_lan(2).with_film(7_000_000);
        let _sender = bed.broadcast(&format!("--scheme {scheme} --bitrate 4M --wait 500ms"));
        let ids = bed.title_ids(1, "");
        // Imitate two new viewers a second, so that the sender transmits the film at three times its bit rate.
        if scheme == "demand" {
            let url = format!("http://{}/v1/leases/{}", bed.sender_address(), ids[0]);
            let lease = |n: u32| {
                let terms = format!(r#"{{"position_ms": 0, "due_in_ms": {}}}"#, n * 500);
                format!("curl -fsS -X PUT -d '{terms}' {url}/{n:016x}")
            };
            bed.lan().shell(0, &(0..24).map(lease).collect::<Vec<_>>().join(" && "));
            // A viewer who started within a second of those would share their opening, however slow its port.
            std::thread::sleep(Duration::from_millis(1500));
        }
        bed.lan().limit(1, 7_000_000);
        let viewer = bed.receive(1, "play film -o -").finish();
        assert!(viewer.log.contains("this host's port carries"), "{}", viewer.log);
        assert_same(&viewer.output(), &film);
        // TCP's losses in slow start depend on the kernel's congestion control, so they are not counted.
        let counter = bed.lan().shell(0, "nstat -asz TcpRetransSegs");
        let resent: u64 = counter.split_whitespace().nth(2).unwrap().parse().unwrap();
        let dropped = bed.lan().queue_drops(1).saturating_sub(resent);
        let passed = bed.lan().received(1) / 1500;
        assert!(dropped * 100 <= (dropped + passed) * 10, "{scheme}: {dropped} to {passed}");
    }
}
