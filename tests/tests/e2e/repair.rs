//! Unicast repair: fetching by HTTP, from the sender or a cache, what multicast does not bring in time.

use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{Process, TestBed, assert_same, wait_until};

fn unicast_share(bed: &TestBed, report: &str, film: &[u8]) -> f64 {
    bed.json(report)["unicast_bytes"].as_f64().unwrap() / film.len() as f64
}

#[test]
fn play_starts_without_the_wait() {
    let (bed, film) = TestBed::loopback().with_title("film.mp4", clip(3));
    let _sender = bed.broadcast("--scheme fuzzycast --wait 24h");
    let named = bed.receive(0, &format!("play film -o - {}", bed.sender_option()));
    assert_same(&bed.receive(0, "play film -o -").output(), &film);
    assert_same(&named.output(), &film);
}

#[test]
fn a_sender_without_http_is_only_listened_to() {
    let (bed, film) = TestBed::loopback().with_title("film.mp4", clip(2));
    let _sender = bed.broadcast("--http off --wait 1s");
    assert_same(&bed.receive(0, "play film -o - --report r.json").output(), &film);
    assert_eq!(unicast_share(&bed, "r.json", &film), 0.0);
    let named = format!("list {}", bed.sender_option());
    bed.receive(0, &named).finish().assert_exit(1, &["cannot get the catalogue", "refused"]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn lost_packets_are_repaired_singly_and_an_outage_is_bridged() {
    let (bed, film) = TestBed::on_lan(3).with_title("film.mp4", clip(20));
    let _sender = bed.broadcast("--scheme fuzzycast --wait 3s");
    bed.lan().lose(1, 10);
    let play = |host| format!("play film.mp4 -o - --wait 3s --report {host}.json");
    let viewers = [1, 2].map(|host| bed.receive(host, &play(host)));
    // The outage lasts to the end and stops announcements too. The viewer must not conclude that the sender is gone.
    std::thread::sleep(Duration::from_secs(4));
    bed.lan().lose(2, 100);
    let [lossy, cut_off] = viewers.map(Process::finish);
    assert_eq!(cut_off.log.matches("carrying on by unicast").count(), 1, "{}", cut_off.log);
    assert_same(&lossy.output(), &film);
    assert_same(&cut_off.output(), &film);
    assert!((0.05..0.3).contains(&unicast_share(&bed, "1.json", &film)));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_viewer_whom_multicast_never_reaches_plays_by_unicast_or_is_told_why_not() {
    let (bed, film) = TestBed::on_lan(2).with_title("film.mp4", clip(14));
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s");
    bed.lan().lose(1, 100);
    let play = |args: &str| bed.receive(1, &format!("play film -o - {args}"));
    let named = format!("--sender http://{}", bed.sender_address());
    let [unnamed, listener, viewer] = ["", &format!("{named} --no-unicast"), &named].map(play);
    unnamed.finish().assert_exit(1, &["no sender was heard", "--sender"]);
    listener.finish().assert_exit(1, &["does not reach", "Wi-Fi"]);
    let viewer = viewer.finish();
    assert_eq!(viewer.log.matches("does not reach").count(), 1, "{}", viewer.log);
    assert_same(&viewer.output(), &film);
}

#[test]
#[ignore = "needs root, iproute2, nftables and nginx"]
fn behind_the_shipped_nginx_config_twenty_viewers_cost_the_sender_what_one_does() {
    let (bed, film) = TestBed::on_lan(3).with_film(4_000_000);
    let lan = bed.lan();
    let dir = bed.path("").display().to_string();
    let shipped = include_str!("../../../deploy/nginx-cache.conf")
        .replace("192.0.2.1:8700", &bed.sender_address())
        .replace("/var/cache/", &dir);
    let config = format!(
        "daemon off; master_process off; user root; pid {dir}pid; events {{}} http {{ {shipped} }}"
    );
    bed.write("nginx.conf", config);
    let _nginx = bed.spawn(1, "nginx", &format!("-e stderr -c {dir}nginx.conf"));
    wait_until("nginx to listen", || lan.shell(1, "ss -Hltn").contains(":8701"));

    // With so long a wait the multicast rate is next to nothing, so the sender's bytes are almost all unicast.
    let _sender =
        bed.broadcast("--scheme fuzzycast --wait 24h --bitrate 4M --cache 10.88.0.2:8701");
    let before = lan.sent(0);
    let viewers: Vec<_> = (0..20).map(|_| bed.receive(2, "play film -o -")).collect();
    for viewer in viewers {
        assert_same(&viewer.output(), &film);
    }
    let copies = (lan.sent(0) - before) as f64 / film.len() as f64;
    assert!((0.9..2.0).contains(&copies), "{copies}");
}

#[test]
fn viewers_go_round_a_dead_cache_and_doctor_names_it() {
    let (bed, film) = TestBed::loopback().with_film(300_000);
    let dead = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let _sender = bed.broadcast(&format!("--wait 1s --bitrate 1M --cache {dead}"));
    let viewer = bed.receive(0, "play film -o -");
    let doctor = bed.doctor(0, "");
    let viewer = viewer.finish();
    assert!(viewer.log.contains(&format!("from http://{dead}")), "{}", viewer.log);
    assert_same(&viewer.output(), &film);
    doctor.finish().assert_exit(1, &["1 fault"]);
}
