//! Unicast, for what multicast does not bring.

use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{Process, Stage, eventually, noise};

use crate::assert_same;

fn unicast_share(stage: &Stage, report: &str, film: &[u8]) -> f64 {
    stage.json(report)["unicast_bytes"].as_f64().unwrap() / film.len() as f64
}

#[test]
fn play_starts_without_the_wait() {
    let stage = Stage::loopback();
    let film = stage.add("film.mp4", clip(3));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 24h");
    let named = stage.receive(0, &format!("play film -o - --sender 127.0.0.1:{}", stage.port));
    assert_same(&stage.receive(0, "play film -o -").finish().output(), &film);
    assert_same(&named.finish().output(), &film);
}

#[test]
fn a_sender_without_http_is_only_listened_to() {
    let stage = Stage::loopback();
    let film = stage.add("film.mp4", clip(2));
    let _sender = stage.broadcast("--http off --wait 1s");
    assert_same(&stage.receive(0, "play film -o - --report r.json").finish().output(), &film);
    assert_eq!(unicast_share(&stage, "r.json", &film), 0.0);
    let named = format!("list --sender 127.0.0.1:{}", stage.port);
    stage.receive(0, &named).finish().failed(1, &["cannot get the catalogue", "refused"]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn loss_is_mended_by_the_packet_and_an_outage_is_bridged() {
    let stage = Stage::on_lan(3);
    let film = stage.add("film.mp4", clip(20));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 3s");
    stage.lan().lose(1, 10);
    let viewers = [1, 2].map(|host| {
        stage.receive(host, &format!("play film.mp4 -o - --wait 3s --report {host}.json"))
    });
    // It lasts, so announcements stop too, and the viewer must not take the sender for gone.
    std::thread::sleep(Duration::from_secs(4));
    stage.lan().lose(2, 100);
    let [lossy, cut_off] = viewers.map(Process::finish);
    assert_eq!(cut_off.log.matches("carrying on by unicast").count(), 1, "{}", cut_off.log);
    assert_same(&lossy.output(), &film);
    assert_same(&cut_off.output(), &film);
    assert!((0.05..0.3).contains(&unicast_share(&stage, "1.json", &film)));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_viewer_whom_multicast_never_reaches_plays_by_unicast_or_is_told_why_not() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film.mp4", clip(14));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s");
    stage.lan().lose(1, 100);
    let play = |args: &str| stage.receive(1, &format!("play film -o - {args}"));
    let named = format!("--sender http://10.88.0.1:{}", stage.port);
    let (unnamed, listener, viewer) =
        (play(""), play(&format!("{named} --no-unicast")), play(&named));
    unnamed.finish().failed(1, &["no sender was heard", "--sender"]);
    listener.finish().failed(1, &["does not reach", "Wi-Fi"]);
    let viewer = viewer.finish();
    assert_eq!(viewer.log.matches("does not reach").count(), 1, "{}", viewer.log);
    assert_same(&viewer.output(), &film);
}

#[test]
#[ignore = "needs root, iproute2, nftables and nginx"]
fn behind_the_shipped_nginx_config_twenty_viewers_cost_the_sender_what_one_does() {
    let stage = Stage::on_lan(3);
    let lan = stage.lan();
    let film = stage.add("film", noise(4_000_000, 1));
    let dir = stage.path("").display().to_string();
    let shipped = include_str!("../../../deploy/nginx-cache.conf")
        .replace("192.0.2.1:8700", &format!("10.88.0.1:{}", stage.port))
        .replace("/var/cache/", &dir);
    let config = format!(
        "daemon off; master_process off; user root; pid {dir}pid; events {{}} http {{ {shipped} }}"
    );
    std::fs::write(stage.path("nginx.conf"), config).unwrap();
    let _nginx =
        Process::spawn(stage.command(1, "nginx", &format!("-e stderr -c {dir}nginx.conf")));
    eventually("nginx to listen", || lan.shell(1, "ss -Hltn").contains(":8701").then_some(()));

    // With so long a wait multicast brings next to nothing, so the sender's bytes are its unicast.
    let _sender =
        stage.broadcast("--scheme fuzzycast --wait 24h --bitrate 4M --cache 10.88.0.2:8701");
    let before = lan.sent(0);
    let viewers: Vec<_> = (0..20).map(|_| stage.receive(2, "play film -o -")).collect();
    viewers.into_iter().for_each(|viewer| assert_same(&viewer.finish().output(), &film));
    let copies = (lan.sent(0) - before) as f64 / film.len() as f64;
    assert!((0.9..2.0).contains(&copies), "{copies}");
}

#[test]
fn viewers_go_round_a_dead_cache_and_doctor_names_it() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(300_000, 1));
    let dead = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let _sender = stage.broadcast(&format!("--wait 1s --bitrate 1M --cache {dead}"));
    let (viewer, doctor) = (stage.receive(0, "play film -o -"), stage.doctor(0, ""));
    let viewer = viewer.finish();
    assert!(viewer.log.contains(&format!("from http://{dead}")), "{}", viewer.log);
    assert_same(&viewer.output(), &film);
    doctor.finish().failed(1, &["1 fault"]);
}
