//! State that is damaged, and disks that fill.

use std::fs;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use fuzzycast_tests::{Process, Stage, eventually, noise};

use crate::assert_same;
use crate::changes::{Damage, delete, overwrite, truncate};

const ONE_WAY: &str = "--http off --wait 1s --bitrate 1M";

/// The one file in a folder of the sender's state.
fn state_file(stage: &Stage, folder: &str) -> PathBuf {
    eventually(folder, || {
        let files = stage.path("state0/fuzzycast").join(folder).read_dir().ok()?;
        files.flatten().find(|it| it.file_name().len() == 32).map(|it| it.path())
    })
}

#[test]
fn damaged_state_is_rebuilt_at_the_start_and_on_air() {
    thread::scope(|scope| {
        for damage in [delete as Damage, truncate, overwrite] {
            scope.spawn(move || {
                let stage = Stage::loopback();
                let film = stage.add("film", noise(250_000, 1));
                let sender = stage.broadcast(ONE_WAY);
                let files = ["index", "parity", "calendar"].map(|it| state_file(&stage, it));
                // A calendar grows, so only its start stays the same.
                let whole = files.clone().map(|file| fs::read(file).unwrap());
                let whole = [&whole[0][..], &whole[1], &whole[2][..5]];
                let rebuilt = |n: usize| {
                    let what = format!("{} to be rebuilt", files[n].display());
                    eventually(&what, || {
                        fs::read(&files[n]).ok().filter(|it| it.starts_with(whole[n]))
                    });
                };
                drop(sender);
                files.iter().chain([&state_file(&stage, "run")]).for_each(|file| damage(file));
                let _sender = stage.broadcast(ONE_WAY);
                (0..3).for_each(rebuilt);

                for n in [2, 1, 0] {
                    damage(&files[n]);
                    let viewer = stage.receive(0, "play film -o -");
                    rebuilt(n);
                    assert_same(&viewer.finish().output(), &film);
                }
            });
        }
    });
}

#[test]
fn only_the_state_of_a_file_that_has_gone_counts_as_unused() {
    let stage = Stage::loopback();
    for (name, seed) in [("film", 1), ("copy", 1), ("gone", 2)] {
        stage.add(name, noise(1000, seed));
    }
    drop(stage.broadcast("--bitrate 1M"));
    delete(&stage.path("library/gone"));
    let _sender = stage.broadcast("--bitrate 1M");
    let unused = fs::read(state_file(&stage, "unused")).unwrap();
    assert_eq!(String::from_utf8_lossy(&unused).matches("index/").count(), 1);
}

#[test]
fn a_damaged_key_is_refused_and_kept() {
    let stage = Stage::loopback();
    stage.add("film", noise(1000, 1));
    drop(stage.broadcast(ONE_WAY));
    let key = stage.path("state0/fuzzycast/key");
    overwrite(&key);
    let damaged = fs::read(&key).unwrap();
    Process::spawn(stage.sender_command(0, &format!("library {ONE_WAY}")))
        .finish()
        .failed(1, &["fuzzycast/key", "damaged", "restore it"]);
    assert_eq!(fs::read(&key).unwrap(), damaged);
}

#[test]
fn fetch_tells_a_replaced_title_of_the_same_size_with_unicast_and_without() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(50_000, 1));
    let mut stale = film.clone();
    stale[40_000] ^= 1;
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 1M");
    for way in ["", "--no-unicast"] {
        let fetch = |more| stage.receive(0, &format!("fetch film --by 80s {way} {more}")).finish();
        fs::write(stage.path("film"), &stale).unwrap();
        fetch("").failed(1, &["with other bytes", "--replace"]);
        assert_same(&fs::read(stage.path("film")).unwrap(), &stale);
        fetch("--replace").output();
        assert_same(&fs::read(stage.path("film")).unwrap(), &film);
        fetch("--report r.json").failed(0, &["is there already"]);
        assert_eq!(stage.figure("r.json", "heard_bytes") == 0, way.is_empty());
    }
}

/// Runs a receiver for which the folder `small` is a disk of this size.
fn with_small_disk(stage: &Stage, size: &str, args: &str) -> Command {
    let receiver = stage.receiver_command(0, args);
    let mut command = Command::new("unshare");
    command
        .args([
            "--mount",
            "sh",
            "-ec",
            &format!(r#"mount -t tmpfs -o size={size} small small; exec "$0" "$@""#),
        ])
        .arg(receiver.get_program())
        .args(receiver.get_args())
        .env("XDG_CACHE_HOME", stage.path("cache"))
        .current_dir(stage.path(""));
    command
}
#[test]
#[ignore = "needs root"]
fn a_full_disk_is_an_error_unless_unicast_can_serve() {
    let stage = Stage::loopback();
    let film = stage.add("film", noise(8_000_000, 1));
    fs::create_dir(stage.path("small")).unwrap();
    let _sender = stage.broadcast("--scheme fuzzycast --wait 1s --bitrate 10M");
    let spilling = "play film -o - --memory 512KiB --buffer-dir small";
    let listening = &format!("{spilling} --no-unicast");
    let [listener, viewer, writer] = [listening, spilling, "play film -o small/copy"]
        .map(|args| Process::spawn(with_small_disk(&stage, "256k", args)));
    listener.finish().failed(1, &["needs room for", "--buffer-dir"]);
    writer.finish().failed(1, &["cannot write to small/copy", "No space left"]);
    let viewer = viewer.finish();
    assert_eq!(viewer.log.matches("comes by unicast").count(), 1, "{}", viewer.log);
    assert_same(&viewer.output(), &film);

    // The disk has room at the start, and another program fills it.
    let mut paused = [listening, spilling].map(|args| {
        let (process, mut pipe) = Process::piped(with_small_disk(&stage, "6m", args));
        let mut bytes = vec![0; 1000];
        pipe.read_exact(&mut bytes).unwrap();
        let filler = format!("/proc/{}/cwd/small/filler", process.id());
        let error = fs::write(filler, vec![0; 7 << 20]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        (process, pipe, bytes)
    });
    paused[1].0.wait_for("No space left");
    let [(listener, heard), (viewer, watched)] = paused.map(|(process, mut pipe, mut bytes)| {
        pipe.read_to_end(&mut bytes).unwrap();
        (process.finish(), bytes)
    });
    listener.failed(1, &["No space left", "--buffer-dir", "--memory"]);
    assert!(film.starts_with(&heard));
    assert_eq!(viewer.log.matches("mostly by unicast").count(), 1, "{}", viewer.log);
    assert_same(&watched, &film);
}
