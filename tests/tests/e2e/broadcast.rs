//! Viewers who only listen.

use std::io::Read;
use std::net::UdpSocket;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{Process, Stage, eventually, noise};

use crate::assert_same;

const FUZZYCAST: &str = "--scheme fuzzycast --wait 1s";

#[test]
fn viewers_who_join_at_any_time_get_the_exact_bytes() {
    let stage = Stage::loopback();
    let film = stage.add("Film.mp4", clip(4));
    let _sender = stage.broadcast(FUZZYCAST);
    let join = |args: &str| {
        sleep(Duration::from_millis(370));
        stage.receive(0, &format!("play {args} --no-unicast"))
    };
    let viewers =
        [join("Film.mp4 -o -"), join("fILM -o -"), join("f -o copy.mp4 --report report.json")];
    let [first, second, third] = viewers.map(|viewer| viewer.finish().output());
    assert_same(&first, &film);
    assert_same(&second, &film);
    assert!(third.is_empty());
    assert_same(&std::fs::read(stage.path("copy.mp4")).unwrap(), &film);
    let report = stage.json("report.json");
    assert_eq!(
        (&report["multicast_bytes"], &report["unicast_bytes"]),
        (&film.len().into(), &0.into())
    );
}

#[test]
fn the_list_gives_what_scripts_need_and_its_id_plays() {
    let stage = Stage::loopback();
    let film = stage.add("year 1/a.mp4", clip(2));
    let _sender = stage.broadcast(FUZZYCAST);
    let list = stage.receive(0, "list --json").finish().json();
    let title = &list[0];
    assert_eq!((&title["name"], &title["scheme"]), (&"year 1/a.mp4".into(), &"fuzzycast".into()));
    assert_eq!((&title["size_bytes"], &title["wait_s"]), (&film.len().into(), &1.0.into()));
    assert!((title["duration_s"].as_f64().unwrap() - 2.0).abs() < 0.1);
    assert_eq!(title["key"].as_str().unwrap().len(), 64);
    let id = &title["id"].as_str().unwrap()[..6];
    assert_same(
        &stage.receive(0, &format!("play {id} -o - --no-unicast")).finish().output(),
        &film,
    );
}

#[test]
fn a_paused_reader_loses_nothing_and_leaves_no_spill_file() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(12_000_000, 1));
    let _sender = stage.broadcast(&format!("{FUZZYCAST} --bitrate 30M --layers 32"));
    for policy in ["mcs", "mdp"] {
        let args = format!(
            "play film -o - --no-unicast --memory 1MiB --buffer-dir spill --buffer-policy {policy} --report r.json"
        );
        let (viewer, mut pipe) = Process::piped(stage.receiver_command(0, &args));
        sleep(Duration::from_secs(5));
        let mut received = Vec::new();
        pipe.read_to_end(&mut received).unwrap();
        viewer.finish().output();
        assert_same(&received, &film);
        let report = stage.json("r.json");
        assert!(report["peak_disk_bytes"].as_u64() > Some(5_000_000), "{report}");
        assert!(
            report["disk_writes"].as_u64() > Some(0) && report["disk_reads"].as_u64() > Some(0)
        );
        assert_eq!(stage.path("spill").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_closed_pipe_or_ctrl_c_ends_a_viewer_cleanly() {
    let stage = Stage::loopback();
    stage.add("film", noise(4_000_000, 1));
    let sender = stage.broadcast(&format!("{FUZZYCAST} --bitrate 1M"));
    let start = |report: &str| {
        let args = format!(
            "play film -o - --no-unicast --memory 64KiB --buffer-dir spill --report {report}"
        );
        let (viewer, mut pipe) = Process::piped(stage.receiver_command(0, &args));
        pipe.read_exact(&mut [0; 1000]).unwrap();
        (viewer, pipe)
    };
    let ((closed, pipe), (interrupted, _full_pipe)) =
        (start("closed.json"), start("interrupted.json"));
    drop(pipe);
    assert!(!closed.finish().log.contains("error"));
    interrupted.signal("INT");
    interrupted.finish().failed(1, &["stopped before the end"]);
    for report in ["closed.json", "interrupted.json"] {
        assert!(stage.json(report)["multicast_bytes"].as_u64() > Some(0));
    }
    assert_eq!(stage.path("spill").read_dir().unwrap().count(), 0);
    sender.signal("TERM");
    sender.finish().output();
}

#[test]
fn stray_datagrams_are_counted_and_change_nothing() {
    let stage = Stage::loopback();
    let film = stage.add("film.mp4", clip(4));
    let _sender = stage.broadcast(FUZZYCAST);
    let viewer = stage.receive(0, "play film.mp4 -o copy --no-unicast --report r.json");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    eventually("the viewer to finish", || {
        for stray in [&b"hello"[..], b"FZCT\x01\x01", b"FZCT\x01\x02 not a page", &noise(9000, 2)] {
            socket.send_to(stray, ("127.0.0.1", stage.port)).unwrap();
        }
        stage.path("copy").exists().then_some(())
    });
    viewer.finish().output();
    assert_same(&std::fs::read(stage.path("copy")).unwrap(), &film);
    let report = stage.json("r.json");
    assert!(
        report["foreign_packets"].as_u64() > Some(0)
            && report["malformed_packets"].as_u64() > Some(0)
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_viewer_sheds_layers_and_never_sends_a_word() {
    let stage = Stage::on_lan(3);
    let film = stage.add("film.mp4", clip(15));
    let _sender = stage.broadcast(FUZZYCAST);
    let lan = stage.lan();
    let counters = || [lan.sent(0), lan.received(1), lan.received(2), lan.sent(1)];
    let before = counters();
    assert_same(&stage.receive(1, "play film.mp4 -o - --no-unicast").finish().output(), &film);
    let after = counters();
    let [sent, viewer, bystander, reports] =
        [0, 1, 2, 3].map(|n| (after[n] - before[n]) as f64 / film.len() as f64);
    assert!(sent > 2.5 && viewer < sent * 0.6, "{viewer} of {sent}");
    assert!(bystander < 0.01 && reports < 0.01, "{bystander}, {reports}");
}
