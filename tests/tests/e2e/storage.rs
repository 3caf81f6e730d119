//! Damaged files in the sender's state folder, and a receiver's disk that is full or holds a stale copy.

use std::fs;
use std::io::{ErrorKind, Read};
use std::process::Command;

use fuzzycast_tests::{Process, TestBed, assert_same, in_parallel, noise, wait_until, wrapped};

use crate::fixtures::{FileChange, ONE_WAY, delete, overwrite, state_file, truncate};

#[test]
fn damaged_state_is_rebuilt_at_start_up_and_while_transmitting() {
    in_parallel([delete as FileChange, truncate, overwrite], |damage| {
        let (bed, film) = TestBed::loopback().with_film(250_000);
        let sender = bed.broadcast(ONE_WAY);
        let files = ["index", "parity", "calendar"].map(|it| state_file(&bed, it));
        let whole = files.clone().map(|file| fs::read(file).unwrap());
        // The calendar's journal changes as the sender runs, so only its first five bytes are compared.
        let whole = [&whole[0][..], &whole[1], &whole[2][..5]];
        let wait_for_rebuild = |n: usize| {
            let what = format!("{} to be rebuilt", files[n].display());
            wait_until(&what, || fs::read(&files[n]).is_ok_and(|it| it.starts_with(whole[n])));
        };
        drop(sender);
        for file in files.iter().chain([&state_file(&bed, "run")]) {
            damage(file);
        }
        let _sender = bed.broadcast(ONE_WAY);
        for n in 0..3 {
            wait_for_rebuild(n);
        }

        for n in [2, 1, 0] {
            damage(&files[n]);
            let viewer = bed.receive(0, "play film -o -");
            wait_for_rebuild(n);
            assert_same(&viewer.output(), &film);
        }
    });
}

#[test]
fn only_the_state_of_a_file_that_has_gone_counts_as_unused() {
    let bed = TestBed::loopback();
    for (name, seed) in [("film", 1), ("copy", 1), ("gone", 2)] {
        bed.add(name, noise(1000, seed));
    }
    drop(bed.broadcast("--bitrate 1M"));
    delete(&bed.path("library/gone"));
    let _sender = bed.broadcast("--bitrate 1M");
    let unused = fs::read(state_file(&bed, "unused")).unwrap();
    assert_eq!(String::from_utf8_lossy(&unused).matches("index/").count(), 1);
}

#[test]
fn a_damaged_key_is_refused_and_kept() {
    let (bed, _) = TestBed::loopback().with_film(1000);
    drop(bed.broadcast(ONE_WAY));
    let key = bed.path("state0/fuzzycast/key");
    overwrite(&key);
    let damaged = fs::read(&key).unwrap();
    let sender = bed.spawn_sender(&format!("library {ONE_WAY}")).finish();
    sender.assert_exit(1, &["fuzzycast/key", "damaged", "restore it"]);
    assert_eq!(fs::read(&key).unwrap(), damaged);
}

#[test]
fn fetch_detects_a_stale_copy_of_the_same_size_with_unicast_and_without() {
    let (bed, film) = TestBed::loopback().with_film(50_000);
    let mut stale = film.clone();
    stale[40_000] ^= 1;
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 1M");
    for option in ["", "--no-unicast"] {
        let fetch = |more| bed.receive(0, &format!("fetch film --by 80s {option} {more}")).finish();
        bed.write("film", &stale);
        fetch("").assert_exit(1, &["with other bytes", "--replace"]);
        assert_same(&bed.read("film"), &stale);
        fetch("--replace").output();
        assert_same(&bed.read("film"), &film);
        fetch("--report r.json").assert_exit(0, &["is there already"]);
        assert_eq!(bed.counter("r.json", "heard_bytes") == 0, option.is_empty());
    }
}

/// A command for a receiver in a mount namespace of its own, where the folder `small` is a tmpfs of `size`.
fn with_small_disk(bed: &TestBed, size: &str, args: &str) -> Command {
    let mount = format!("mount -t tmpfs -o size={size} small small;");
    wrapped("unshare --mount", &bed.with_shell_prefix(&mount, &bed.receiver_command(0, args)))
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_is_an_error_unless_unicast_can_serve() {
    let (bed, film) = TestBed::loopback().with_film(8_000_000);
    fs::create_dir(bed.path("small")).unwrap();
    let _sender = bed.broadcast("--scheme fuzzycast --wait 1s --bitrate 10M");
    let spilling = "play film -o - --memory 512KiB --buffer-dir small";
    let listening = &format!("{spilling} --no-unicast");
    let [listener, viewer, writer] = [listening, spilling, "play film -o small/copy"]
        .map(|args| Process::spawn(with_small_disk(&bed, "256k", args)));
    listener.finish().assert_exit(1, &["needs room for", "--buffer-dir"]);
    writer.finish().assert_exit(1, &["cannot write to small/copy", "No space left"]);
    let viewer = viewer.finish();
    assert_eq!(viewer.log.matches("comes by unicast").count(), 1, "{}", viewer.log);
    assert_same(&viewer.output(), &film);

    // The disk has room at the start, and another program fills it.
    let mut paused = [listening, spilling].map(|args| {
        let (process, mut pipe) = Process::piped(with_small_disk(&bed, "6m", args));
        let mut bytes = vec![0; 1000];
        pipe.read_exact(&mut bytes).unwrap();
        let filler = format!("/proc/{}/cwd/small/filler", process.id());
        let error = fs::write(filler, vec![0; 7 << 20]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        (process, pipe, bytes)
    });
    paused[1].0.wait_for("No space left");
    let [(listener, received), (viewer, watched)] = paused.map(|(process, mut pipe, mut bytes)| {
        pipe.read_to_end(&mut bytes).unwrap();
        (process.finish(), bytes)
    });
    listener.assert_exit(1, &["No space left", "--buffer-dir", "--memory"]);
    assert!(film.starts_with(&received));
    assert_eq!(viewer.log.matches("mostly by unicast").count(), 1, "{}", viewer.log);
    assert_same(&watched, &film);
}
