//! A library on a mount that hangs or drops, a state folder whose disk fills, and a sender short of files.

use std::fs;
use std::path::Path;
use std::process::Command;

use fuzzycast_tests::{Process, Reply, Stage, eventually, installed, noise};

use crate::assert_same;
use crate::library::names;

/// A mount namespace, whose mounts go when it is dropped.
struct Namespace(Process);

impl Namespace {
    fn new() -> Self {
        let mut holder = Command::new("unshare");
        holder.args(["--mount", "sh", "-c", "echo ready >&2; exec sleep 600"]);
        let mut holder = Process::spawn(holder);
        holder.wait_for("ready");
        Self(holder)
    }

    /// The same command, inside it.
    fn wrap(&self, stage: &Stage, inner: &Command) -> Command {
        let mut command = stage.command(0, "nsenter", &format!("--mount --target {}", self.0.id()));
        command.arg(format!("--wdns={}", stage.path("").display()));
        command.arg(inner.get_program()).args(inner.get_args());
        command
    }

    fn run(&self, stage: &Stage, script: &str) -> bool {
        self.wrap(stage, Command::new("sh").args(["-ec", script])).status().unwrap().success()
    }

    /// Mounts the folder `real` at `nas`, with no page cache.
    fn mount_nas(&self, stage: &Stage) -> Process {
        let mut bindfs = Command::new(installed("bindfs", "bindfs"));
        bindfs.args(["-f", "-o", "direct_io", "real", "nas"]);
        let server = Process::spawn(self.wrap(stage, &bindfs));
        eventually("the mount", || self.run(stage, "test -e nas/remote").then_some(()));
        server
    }

    fn broadcast(&self, stage: &Stage, args: &str) -> Process {
        let mut sender = Process::spawn(self.wrap(stage, &stage.sender_command(0, args)));
        sender.wait_for(" on air on ");
        sender
    }
}

/// Waits until `/health` has these words.
fn wait_for_health(stage: &Stage, words: &str) {
    let health = || Reply::to(&stage.address(), "GET /health", &[]).text();
    eventually(words, || health().contains(words).then_some(()));
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_mount_that_hangs_or_drops_holds_up_only_its_own_titles_and_they_resume() {
    let (stage, namespace) = (Stage::loopback(), Namespace::new());
    let (local, remote) = (stage.add("local", noise(100_000, 1)), noise(2_500_000, 2));
    ["real", "nas"].iter().for_each(|name| fs::create_dir(stage.path(name)).unwrap());
    fs::write(stage.path("real/remote"), &remote).unwrap();
    let server = namespace.mount_nas(&stage);
    let mut sender = namespace.broadcast(&stage, "library nas --bitrate 1M");
    let viewer = stage.receive(0, "play remote -o out --report report.json");
    // It is dropped first, since nothing that is waiting for it can end.
    let server = server;
    stage.wait_for_part("out", 1_000_000);

    server.signal("STOP");
    sender.wait_for("nas is not answering");
    wait_for_health(&stage, "nas is not answering");
    assert_same(&stage.receive(0, "play local -o -").finish().output(), &local);
    drop(server);
    sender.wait_for("(os error 107); its titles wait");
    assert!(namespace.run(&stage, "umount -l nas"));
    sender.wait_for("nothing is mounted at nas");
    assert_eq!(names(&stage, 0, ""), ["local", "remote"]);

    let _server = namespace.mount_nas(&stage);
    assert_same(&stage.written(viewer, "out"), &remote);
    assert!(stage.figure("report.json", "multicast_bytes") > 0);
    wait_for_health(&stage, "ok");
    assert!(!sender.log().contains("withdrawn") && !sender.log().contains("overwritten"));
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_listener_hears_a_title_on_a_mount_without_a_page_cache() {
    let (stage, namespace) = (Stage::loopback(), Namespace::new());
    let remote = noise(400_000, 2);
    ["real", "nas"].iter().for_each(|name| fs::create_dir(stage.path(name)).unwrap());
    fs::write(stage.path("real/remote"), &remote).unwrap();
    let _server = namespace.mount_nas(&stage);
    let _sender = namespace.broadcast(&stage, "nas --bitrate 1M --wait 1s --http off");
    assert_same(&stage.receive(0, "play remote -o -").finish().output(), &remote);
}

#[test]
#[ignore = "needs root"]
fn a_full_state_folder_holds_up_new_films_until_there_is_room_and_stops_no_restart() {
    let (stage, namespace) = (Stage::loopback(), Namespace::new());
    let (args, fill) =
        ("library --bitrate 1M --state-dir small", "! cat /dev/zero >small/filler 2>&-");
    stage.add("a", noise(100_000, 1));
    assert!(namespace.run(&stage, "mkdir small; mount -t tmpfs -o size=256k small small"));
    let mut sender = namespace.broadcast(&stage, args);
    assert!(namespace.run(&stage, fill));
    stage.add("b", noise(100_000, 2));
    sender.wait_for("No space left");
    assert!(namespace.run(&stage, "rm small/filler"));
    sender.wait_for("b is on air");

    drop(sender);
    assert!(namespace.run(&stage, fill));
    let _sender = namespace.broadcast(&stage, args);
    assert_eq!(names(&stage, 0, ""), ["a", "b"]);
}

fn limit_files(sender: &Process, limit: usize) {
    let args = [format!("--pid={}", sender.id()), format!("--nofile={limit}:")];
    assert!(
        Command::new(installed("prlimit", "util-linux")).args(args).status().unwrap().success()
    );
}

#[test]
#[ignore = "needs prlimit"]
fn idle_titles_hold_no_files_and_none_is_withdrawn_when_files_run_out() {
    let stage = Stage::loopback();
    (0..200).for_each(|n| _ = stage.add(&format!("film{n}"), noise(1000, n)));
    let mut sender = stage.broadcast("--bitrate 1M");
    let open = Path::new("/proc").join(sender.id().to_string()).join("fd").read_dir().unwrap();
    assert!(open.count() < 50);

    limit_files(&sender, 3);
    sender.wait_for("raise `ulimit -n`");
    limit_files(&sender, 100);
    sender.wait_for("within reach again");
    assert_eq!(names(&stage, 0, "").len(), 200);
    assert!(!sender.log().contains("withdrawn"), "{}", sender.log());
}
