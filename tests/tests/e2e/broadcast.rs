//! The `fuzzycast` scheme with viewers who only listen (`--no-unicast`): playing, listing, pausing and stopping.

use std::io::Read;
use std::net::UdpSocket;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{Process, TestBed, assert_same, noise, wait_until};

const FUZZYCAST: &str = "--scheme fuzzycast --wait 1s";
/// A viewer whose spill file is in the folder `spill`.
const SPILLING: &str = "play film -o - --no-unicast --buffer-dir spill";

#[test]
fn viewers_who_join_at_any_time_get_the_exact_bytes() {
    let (bed, film) = TestBed::loopback().with_title("Film.mp4", clip(4));
    let _sender = bed.broadcast(FUZZYCAST);
    let join = |args: &str| {
        sleep(Duration::from_millis(370));
        bed.receive(0, &format!("play {args} --no-unicast"))
    };
    let viewers =
        [join("Film.mp4 -o -"), join("fILM -o -"), join("f -o copy.mp4 --report report.json")];
    let [first, second, third] = viewers.map(Process::output);
    assert_same(&first, &film);
    assert_same(&second, &film);
    assert!(third.is_empty());
    assert_same(&bed.read("copy.mp4"), &film);
    assert_eq!(bed.counter("report.json", "multicast_bytes"), film.len() as u64);
    assert_eq!(bed.counter("report.json", "unicast_bytes"), 0);
}

#[test]
fn the_list_gives_what_scripts_need_and_its_id_plays() {
    let (bed, film) = TestBed::loopback().with_title("year 1/a.mp4", clip(2));
    let _sender = bed.broadcast(FUZZYCAST);
    let title = &bed.list(0, "")[0];
    assert_eq!((&title["name"], &title["scheme"]), (&"year 1/a.mp4".into(), &"fuzzycast".into()));
    assert_eq!((&title["size_bytes"], &title["wait_s"]), (&film.len().into(), &1.0.into()));
    assert!((title["duration_s"].as_f64().unwrap() - 2.0).abs() < 0.1);
    assert_eq!(title["key"].as_str().unwrap().len(), 64);
    let id = &title["id"].as_str().unwrap()[..6];
    assert_same(&bed.receive(0, &format!("play {id} -o - --no-unicast")).output(), &film);
}

#[test]
fn a_paused_reader_loses_nothing_and_leaves_no_spill_file() {
    let (bed, film) = TestBed::loopback().with_film(12_000_000);
    let _sender = bed.broadcast(&format!("{FUZZYCAST} --bitrate 30M --layers 32"));
    for policy in ["mcs", "mdp"] {
        let args = format!("{SPILLING} --memory 1MiB --buffer-policy {policy} --report r.json");
        let (viewer, mut pipe) = Process::piped(bed.receiver_command(0, &args));
        sleep(Duration::from_secs(5));
        let mut received = Vec::new();
        pipe.read_to_end(&mut received).unwrap();
        viewer.output();
        assert_same(&received, &film);
        let report = bed.json("r.json");
        assert!(report["peak_disk_bytes"].as_u64() > Some(5_000_000), "{report}");
        assert!(bed.counter("r.json", "disk_writes") > 0);
        assert!(bed.counter("r.json", "disk_reads") > 0);
        assert_eq!(bed.path("spill").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_closed_pipe_or_ctrl_c_ends_a_viewer_cleanly() {
    let (bed, _) = TestBed::loopback().with_film(4_000_000);
    let sender = bed.broadcast(&format!("{FUZZYCAST} --bitrate 1M"));
    let start = |report: &str| {
        let args = format!("{SPILLING} --memory 64KiB --report {report}");
        let (viewer, mut pipe) = Process::piped(bed.receiver_command(0, &args));
        pipe.read_exact(&mut [0; 1000]).unwrap();
        (viewer, pipe)
    };
    let (closed, pipe) = start("closed.json");
    let (interrupted, _full_pipe) = start("interrupted.json");
    drop(pipe);
    assert!(!closed.finish().log.contains("error"));
    interrupted.signal("INT");
    interrupted.finish().assert_exit(1, &["stopped before the end"]);
    for report in ["closed.json", "interrupted.json"] {
        assert!(bed.counter(report, "multicast_bytes") > 0);
    }
    assert_eq!(bed.path("spill").read_dir().unwrap().count(), 0);
    sender.signal("TERM");
    sender.output();
}

#[test]
fn stray_datagrams_are_counted_and_change_nothing() {
    let (bed, film) = TestBed::loopback().with_title("film.mp4", clip(4));
    let _sender = bed.broadcast(FUZZYCAST);
    let viewer = bed.receive(0, "play film.mp4 -o copy --no-unicast --report r.json");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    wait_until("the viewer to finish", || {
        for stray in [&b"hello"[..], b"FZCT\x01\x01", b"FZCT\x01\x02 not a page", &noise(9000, 2)] {
            socket.send_to(stray, ("127.0.0.1", bed.port)).unwrap();
        }
        bed.path("copy").exists()
    });
    assert_same(&bed.written(viewer, "copy"), &film);
    assert!(bed.counter("r.json", "foreign_packets") > 0);
    assert!(bed.counter("r.json", "malformed_packets") > 0);
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_viewer_leaves_the_layers_that_it_has_finished_and_sends_almost_nothing() {
    let (bed, film) = TestBed::on_lan(3).with_title("film.mp4", clip(15));
    let _sender = bed.broadcast(FUZZYCAST);
    let lan = bed.lan();
    let counters = || [lan.sent(0), lan.received(1), lan.received(2), lan.sent(1)];
    let before = counters();
    assert_same(&bed.receive(1, "play film.mp4 -o - --no-unicast").output(), &film);
    let after = counters();
    // These are in copies of the film. Host 2 is a bystander. The viewer's host should send little but IGMP reports.
    let [sent, viewer, bystander, upstream] =
        [0, 1, 2, 3].map(|n| (after[n] - before[n]) as f64 / film.len() as f64);
    assert!(sent > 2.5 && viewer < sent * 0.6, "{viewer} of {sent}");
    assert!(bystander < 0.01 && upstream < 0.01, "{bystander}, {upstream}");
}
