//! A library on a mount that hangs or drops, a state folder whose disk fills, and a sender short of files.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::UNIX_EPOCH;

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

    /// Mounts the folder `real` at `nas`, with no page cache, and with no change times, like sshfs.
    fn mount_nas(&self, stage: &Stage) -> Process {
        let mut bindfs = Command::new(installed("bindfs", "bindfs"));
        bindfs.args(["-f", "--ctime-from-mtime", "-o", "direct_io", "real", "nas"]);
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
fn a_sender_starts_while_a_mount_hangs_and_offers_its_titles_once_it_answers() {
    let (stage, namespace) = (Stage::loopback(), Namespace::new());
    let local = stage.add("local", noise(100_000, 1));
    fs::create_dir(stage.path("nas")).unwrap();
    fs::create_dir_all(stage.path("real/remote")).unwrap();
    fs::write(stage.path("real/remote/lecture"), noise(100_000, 2)).unwrap();
    let server = namespace.mount_nas(&stage);
    server.signal("STOP");
    let start = |args| Process::spawn(namespace.wrap(&stage, &stage.sender_command(0, args)));
    // The kernel has never looked this name up, so it must ask the server.
    start("nas/unknown missing").finish().failed(1, &["cannot read missing"]);
    let mut sender = start("nas/remote library --bitrate 1M");
    // It is dropped first, since nothing that is waiting for it can end.
    let server = server;
    sender.wait_for("nas/remote is not answering");
    wait_for_health(&stage, "nas/remote is not answering");
    assert_same(&stage.receive(0, "play local -o -").finish().output(), &local);

    server.signal("CONT");
    wait_for_health(&stage, "ok");
    eventually("both titles", || (names(&stage, 0, "") == ["lecture", "local"]).then_some(()));
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_mount_that_is_slow_to_scan_does_not_keep_other_paths_off_the_air() {
    let (stage, namespace) = (Stage::loopback(), Namespace::new());
    let local = stage.add("local", noise(100_000, 1));
    fs::create_dir(stage.path("nas")).unwrap();
    fs::create_dir_all(stage.path("real/remote")).unwrap();
    (0..20_000).for_each(|n| fs::create_dir(stage.path(&format!("real/remote/{n}"))).unwrap());
    let server = namespace.mount_nas(&stage);
    // It answers for a moment in each second, so it never counts as stuck.
    let script = "while kill -STOP $0; do sleep 1; kill -CONT $0; sleep 0.002; done";
    let mut brake = Command::new("sh");
    brake.args(["-c", script, &server.id().to_string()]);
    let _brake = Process::spawn(brake);
    let command = stage.sender_command(0, "nas library --bitrate 1M");
    let mut sender = Process::spawn(namespace.wrap(&stage, &command));
    // It is dropped first, since nothing that is waiting for it can end.
    let _server = server;
    sender.wait_for("its status at");
    wait_for_health(&stage, "ok");
    assert_same(&stage.receive(0, "play local -o -").finish().output(), &local);
    assert!(!sender.log().contains(" on air on "), "{}", sender.log());
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_file_that_is_overwritten_with_no_sign_on_its_mount_serves_no_byte_under_its_old_id() {
    let (stage, namespace) = (Stage::loopback(), Namespace::new());
    ["real", "nas"].iter().for_each(|name| fs::create_dir(stage.path(name)).unwrap());
    let write = |seed| {
        let (mut file, film) =
            (File::create(stage.path("real/remote")).unwrap(), noise(99_000, seed));
        file.write_all(&film).and_then(|()| file.set_modified(UNIX_EPOCH)).unwrap();
        film
    };
    write(1);
    let _server = namespace.mount_nas(&stage);
    stage.tool(0, "keygen --secret s").finish().output();
    let mut sender = namespace.broadcast(&stage, "nas --bitrate 1M --secret s");
    let new = write(2);
    let play = || stage.receive(0, "play remote -o - --secret s --report r.json").finish();
    play().failed(1, &["withdrawn remote"]);
    assert_eq!(stage.figure("r.json", "unicast_bytes") + stage.figure("r.json", "heard_bytes"), 0);
    sender.wait_for("remote is on air");
    assert_same(
        &eventually("the new film", || Some(play().stdout).filter(|it| !it.is_empty())),
        &new,
    );
}

#[test]
#[ignore = "needs root"]
fn a_sender_that_runs_out_of_watches_names_the_limit_once_and_still_finds_new_films() {
    for (limit, sysctl) in [("watches", "max_user_watches"), ("instances", "max_user_instances")] {
        let stage = Stage::loopback();
        stage.add("a/old", noise(1000, 1));
        stage.add("b/old", noise(1000, 2));
        // A user namespace has inotify limits of its own.
        let count = usize::from(limit == "watches");
        let script = format!("echo {count} >/proc/sys/user/max_inotify_{limit}; exec \"$@\"");
        let inner = stage.sender_command(0, "library --bitrate 1M");
        let mut command = stage.command(0, "unshare", "--map-root-user sh -ec");
        command.args([&script, "sh"]).arg(inner.get_program()).args(inner.get_args());
        let mut sender = Process::spawn(command);
        sender.wait_for(" on air on ");
        stage.add("b/new", noise(1000, 3));
        sender.wait_for("b/new is on air");
        assert_eq!(sender.log().matches(sysctl).count(), 1, "{}", sender.log());
    }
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
    wait_for_health(&stage, "disk is full");
    assert!(namespace.run(&stage, "rm small/filler"));
    sender.wait_for("b is on air");
    wait_for_health(&stage, "ok");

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
