//! Programs that are killed, suspended or given the wrong date.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::Clock;
use fuzzycast_tests::{Process, TestBed, assert_same, in_parallel, wait_until};

#[test]
fn viewers_carry_on_when_the_sender_is_killed_and_restarted() {
    let cases = ["--http off", "--scheme fuzzycast", "--scheme demand", "--scheme merge"];
    in_parallel(cases, |scheme| {
        let (bed, film) = TestBed::loopback().with_film(1_500_000);
        let start = || bed.broadcast(&format!("{scheme} --wait 2s --bitrate 1M"));
        let sender = start();
        let viewers = ["a", "b"].map(|name| {
            let args = format!("play film -o {name} --wait 2s --report {name}.json");
            (name, bed.receive(0, &args))
        });
        for (name, _) in &viewers {
            bed.wait_for_part(name, 100_000);
        }
        sender.signal("KILL");
        assert_eq!(sender.finish().code, None);
        let _sender = start();
        for (name, viewer) in viewers {
            assert_same(&bed.written(viewer, name), &film);
            // Under a leased scheme, this holds only if the restarted sender took over the viewer's lease.
            let multicast = bed.counter(&format!("{name}.json"), "multicast_bytes");
            assert!(multicast > film.len() as u64 / 2, "{scheme}: {multicast}");
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_that_was_suspended_catches_up_within_its_cap() {
    const CAP_BPS: f64 = 10e6;
    /// Bytes by which bursts may run ahead of the cap.
    const BURSTS: f64 = 64e3;
    let (bed, film) = TestBed::on_lan(2).with_film(2_000_000);
    let sender = bed.broadcast("--http off --wait 1s --bitrate 2M --max-rate 10M");
    let viewer = bed.receive(1, "play film -o copy");
    bed.wait_for_part("copy", 100_000);
    sender.signal("STOP");
    sleep(Duration::from_secs(3));
    let before = bed.lan().sent(0);
    let clock = Clock::start();
    sender.signal("CONT");
    wait_until("the viewer to finish", || {
        let sent = bed.lan().sent(0) - before;
        let time = clock.now().as_secs_f64();
        assert!(sent as f64 <= CAP_BPS / 8.0 * time + BURSTS, "{sent} bytes in {time} s");
        bed.path("copy").exists()
    });
    assert_same(&bed.written(viewer, "copy"), &film);
}

#[test]
fn an_interrupted_download_resumes_and_never_has_the_final_name() {
    let (bed, film) = TestBed::loopback().with_film(4_000_000);
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 4M");
    let play = |args: &str| bed.receive(0, &format!("play film -o copy --wait 1s {args}"));
    let interrupt = |viewer: Process, bytes, signal| {
        bed.wait_for_part("copy", bytes);
        viewer.signal(signal);
        assert_ne!(viewer.finish().code, Some(0));
        assert!(!bed.path("copy").exists());
    };
    let resume = |args| {
        let mut viewer = play(args);
        viewer.wait_for("resuming after");
        viewer
    };
    interrupt(play(""), 500_000, "KILL");
    interrupt(resume("--no-unicast"), 1_200_000, "INT");
    assert_same(&bed.written(resume("--report r.json"), "copy"), &film);
    for name in ["multicast_bytes", "unicast_bytes"] {
        assert!(bed.counter("r.json", name) < 3_200_000, "{}", bed.json("r.json"));
    }
    assert!(!bed.path("copy.part").exists() && !bed.path("copy.part.json").exists());
}

/// Makes libfaketime give a program the date in `file`, which it reads again whenever the program asks the time.
fn dated(bed: &TestBed, mut command: Command, file: &str) -> Command {
    let switches = ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"];
    command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
    command.env("FAKETIME_TIMESTAMP_FILE", bed.path(file)).envs(switches.map(|it| (it, "1")));
    command
}

#[test]
#[ignore = "needs libfaketime"]
fn wrong_dates_and_steps_of_the_clock_change_nothing() {
    in_parallel(["--http off", "--scheme demand"], |scheme| {
        let (bed, film) = TestBed::loopback().with_film(1_000_000);
        let set_years = |sender: u32, viewer: u32| {
            for (file, year) in [("sender.date", sender), ("viewer.date", viewer)] {
                bed.write("new", format!("{year}-01-01 00:00:00"));
                fs::rename(bed.path("new"), bed.path(file)).unwrap();
            }
        };
        set_years(2090, 1980);
        let date = Process::spawn(dated(&bed, bed.command(0, "date", "-Idate"), "sender.date"));
        assert_eq!(date.output(), b"2090-01-01\n", "libfaketime is installed");

        // The second run has other layers, and so other groups. The viewer can finish only by accepting the
        // announcements of that run, although its date is earlier.
        let start = |layers: u8| {
            let args = format!("library {scheme} --wait 1s --bitrate 1M --layers {layers}");
            Process::start_sender(dated(&bed, bed.sender_command(0, &args), "sender.date"))
        };
        let sender = start(8);
        let play = bed.receiver_command(0, "play film -o copy --wait 1s");
        let viewer = Process::spawn(dated(&bed, play, "viewer.date"));
        bed.wait_for_part("copy", 100_000);
        set_years(1975, 2095);
        bed.wait_for_part("copy", 200_000);
        drop(sender);
        let _sender = start(3);
        set_years(2030, 1971);
        assert_same(&bed.written(viewer, "copy"), &film);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_follows_its_interface_to_a_new_address_and_its_viewer_carries_on() {
    let (bed, film) = TestBed::on_lan(2).with_film(1_500_000);
    let mut sender = bed.broadcast("--bitrate 1M");
    let viewer = bed.receive(1, "play film -o out");
    bed.wait_for_part("out", 1);
    bed.lan().shell(0, "ip -4 address flush dev eth0 && ip address add 10.88.0.50/24 dev eth0");
    sender.wait_for("on air on eth0 (10.88.0.50)");
    assert_same(&bed.written(viewer, "out"), &film);
    assert_same(&bed.receive(1, "play film -o - --report report.json").output(), &film);
    assert!(bed.counter("report.json", "multicast_bytes") > 0);
}
