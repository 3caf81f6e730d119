//! Programs that are killed, suspended or given the wrong date.

use std::fs;
use std::process::Command;
use std::thread::{self, sleep};
use std::time::Duration;

use fuzzycast_common::units::Clock;
use fuzzycast_tests::{Process, Stage, eventually, noise};

use crate::assert_same;

#[test]
fn viewers_carry_on_when_the_sender_is_killed_and_restarted() {
    thread::scope(|scope| {
        for scheme in ["--http off", "--scheme fuzzycast", "--scheme demand", "--scheme merge"] {
            scope.spawn(move || {
                let stage = Stage::loopback();
                let film = stage.add("film", noise(1_500_000, 1));
                let start = || stage.broadcast(&format!("{scheme} --wait 2s --bitrate 1M"));
                let sender = start();
                let viewers = ["a", "b"].map(|name| {
                    let args = format!("play film -o {name} --wait 2s --report {name}.json");
                    (name, stage.receive(0, &args))
                });
                viewers.iter().for_each(|(name, _)| stage.wait_for_part(name, 100_000));
                sender.signal("KILL");
                assert_eq!(sender.finish().code, None);
                let _sender = start();
                for (name, viewer) in viewers {
                    assert_same(&stage.written(viewer, name), &film);
                    // Under a lease, that much comes by multicast only if the new run has it too.
                    let heard = stage.figure(&format!("{name}.json"), "multicast_bytes");
                    assert!(heard > film.len() as u64 / 2, "{scheme}: {heard}");
                }
            });
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_that_was_suspended_catches_up_within_its_cap() {
    const CAP_BPS: f64 = 10e6;
    const BURSTS: f64 = 64e3;
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(2_000_000, 1));
    let sender = stage.broadcast("--http off --wait 1s --bitrate 2M --max-rate 10M");
    let viewer = stage.receive(1, "play film -o copy");
    stage.wait_for_part("copy", 100_000);
    sender.signal("STOP");
    sleep(Duration::from_secs(3));
    let (before, clock) = (stage.lan().sent(0), Clock::start());
    sender.signal("CONT");
    eventually("the viewer to finish", || {
        let (sent, time) = (stage.lan().sent(0) - before, clock.now().as_secs_f64());
        assert!(sent as f64 <= CAP_BPS / 8.0 * time + BURSTS, "{sent} bytes in {time} s");
        stage.path("copy").exists().then_some(())
    });
    assert_same(&stage.written(viewer, "copy"), &film);
}

#[test]
fn an_interrupted_download_resumes_and_never_has_the_final_name() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(4_000_000, 1));
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 4M");
    let play = |args: &str| stage.receive(0, &format!("play film -o copy --wait 1s {args}"));
    let interrupt = |viewer: Process, bytes, signal| {
        stage.wait_for_part("copy", bytes);
        viewer.signal(signal);
        assert_ne!(viewer.finish().code, Some(0));
        assert!(!stage.path("copy").exists());
    };
    let resume = |args| {
        let mut viewer = play(args);
        viewer.wait_for("resuming after");
        viewer
    };
    interrupt(play(""), 500_000, "KILL");
    interrupt(resume("--no-unicast"), 1_200_000, "INT");
    assert_same(&stage.written(resume("--report r.json"), "copy"), &film);
    for way in ["multicast_bytes", "unicast_bytes"] {
        assert!(stage.figure("r.json", way) < 3_200_000, "{}", stage.json("r.json"));
    }
    assert!(!stage.path("copy.part").exists() && !stage.path("copy.part.json").exists());
}

/// Has a program take the date from a file, which it reads again at every look.
fn dated(stage: &Stage, mut command: Command, file: &str) -> Process {
    command
        .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
        .env("FAKETIME_TIMESTAMP_FILE", stage.path(file))
        .envs(
            ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"]
                .map(|it| (it, "1")),
        );
    Process::spawn(command)
}

#[test]
#[ignore = "needs libfaketime"]
fn wrong_dates_and_steps_of_the_clock_change_nothing() {
    thread::scope(|scope| {
        for scheme in ["--http off", "--scheme demand"] {
            scope.spawn(move || {
                let stage = Stage::loopback();
                let film = stage.add("film", noise(1_000_000, 1));
                let set_years = |sender: u32, viewer: u32| {
                    for (file, year) in [("sender.date", sender), ("viewer.date", viewer)] {
                        fs::write(stage.path("new"), format!("{year}-01-01 00:00:00")).unwrap();
                        fs::rename(stage.path("new"), stage.path(file)).unwrap();
                    }
                };
                set_years(2090, 1980);
                let date = dated(&stage, stage.command(0, "date", "-Idate"), "sender.date");
                assert_eq!(date.finish().output(), b"2090-01-01\n", "libfaketime is installed");

                // Other layers have other groups, which the viewer learns only from the new run.
                let start = |layers: u8| {
                    let args = format!("library {scheme} --wait 1s --bitrate 1M --layers {layers}");
                    let mut sender = dated(&stage, stage.sender_command(0, &args), "sender.date");
                    sender.wait_for(" on air on ");
                    sender
                };
                let sender = start(8);
                let play = stage.receiver_command(0, "play film -o copy --wait 1s");
                let viewer = dated(&stage, play, "viewer.date");
                stage.wait_for_part("copy", 100_000);
                set_years(1975, 2095);
                stage.wait_for_part("copy", 200_000);
                drop(sender);
                let _sender = start(3);
                set_years(2030, 1971);
                assert_same(&stage.written(viewer, "copy"), &film);
            });
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_follows_its_interface_to_a_new_address_and_its_viewer_carries_on() {
    let stage = Stage::on_lan(2);
    let film = stage.add("film", noise(1_500_000, 1));
    let mut sender = stage.broadcast("--bitrate 1M");
    let viewer = stage.receive(1, "play film -o out");
    stage.wait_for_part("out", 1);
    stage.lan().shell(0, "ip -4 address flush dev eth0 && ip address add 10.88.0.50/24 dev eth0");
    sender.wait_for("on air on eth0 (10.88.0.50)");
    assert_same(&stage.written(viewer, "out"), &film);
    assert_same(&stage.receive(1, "play film -o - --report report.json").finish().output(), &film);
    assert!(stage.figure("report.json", "multicast_bytes") > 0);
}
