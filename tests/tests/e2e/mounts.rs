//! A library on a mount that hangs or disconnects, a full state disk, and a sender short of descriptors or watches.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::time::UNIX_EPOCH;

use fuzzycast_tests::{
    Process, TestBed, assert_same, eventually, installed, noise, wait_until, wrapped,
};

/// A mount namespace for one test. Its mounts disappear when it is dropped.
struct MountNamespace<'a> {
    bed: &'a TestBed,
    /// An idle process that keeps the namespace in existence.
    holder: Process,
}

impl<'a> MountNamespace<'a> {
    fn new(bed: &'a TestBed) -> Self {
        let mut holder = Command::new("unshare");
        holder.args(["--mount", "sh", "-c", "echo ready >&2; exec sleep 600"]);
        let mut holder = Process::spawn(holder);
        holder.wait_for("ready");
        Self { bed, holder }
    }

    /// Runs a shell script in the namespace, and returns whether it succeeded.
    fn run(&self, script: &str) -> bool {
        let mut shell = self.bed.in_mounts_of(&self.holder, &self.bed.command(0, "sh", "-ec"));
        shell.arg(script).status().unwrap().success()
    }

    /// Mounts the folder `real`, which must contain `remote`, at `nas`. Like sshfs, the mount has no page cache and
    /// no change times. Returns its FUSE server. A test that stops the server must drop it before the sender,
    /// since a process that is blocked on a stopped server cannot be killed.
    fn mount_nas(&self) -> Process {
        fs::create_dir_all(self.bed.path("nas")).unwrap();
        let args = "-f --ctime-from-mtime -o direct_io real nas";
        let bindfs = self.bed.command(0, installed("bindfs", "bindfs"), args);
        let server = Process::spawn(self.bed.in_mounts_of(&self.holder, &bindfs));
        wait_until("the mount", || self.run("test -e nas/remote"));
        server
    }

    fn sender_command(&self, args: &str) -> Command {
        self.bed.in_mounts_of(&self.holder, &self.bed.sender_command(0, args))
    }

    fn broadcast(&self, args: &str) -> Process {
        Process::start_sender(self.sender_command(args))
    }
}

/// Waits until the sender's `/health` contains `words`.
fn wait_for_health(bed: &TestBed, words: &str) {
    wait_until(words, || bed.sender_get("/health").text().contains(words));
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_mount_that_hangs_or_drops_holds_up_only_its_own_titles_and_they_resume() {
    let (bed, local) = TestBed::loopback().with_title("local", noise(100_000, 1));
    let namespace = MountNamespace::new(&bed);
    let remote = noise(2_500_000, 2);
    bed.write("real/remote", &remote);
    let server = namespace.mount_nas();
    let mut sender = namespace.broadcast("library nas --bitrate 1M");
    let viewer = bed.receive(0, "play remote -o out --report report.json");
    // Declared again, so that it is dropped before the sender.
    let server = server;
    bed.wait_for_part("out", 1_000_000);

    server.signal("STOP");
    sender.wait_for("nas is not answering");
    wait_for_health(&bed, "nas is not answering");
    assert_same(&bed.receive(0, "play local -o -").output(), &local);
    drop(server);
    sender.wait_for("(os error 107); its titles wait");
    assert!(namespace.run("umount -l nas"));
    sender.wait_for("nothing is mounted at nas");
    assert_eq!(bed.title_names(0, ""), ["local", "remote"]);

    let _server = namespace.mount_nas();
    assert_same(&bed.written(viewer, "out"), &remote);
    assert!(bed.counter("report.json", "multicast_bytes") > 0);
    wait_for_health(&bed, "ok");
    assert!(!sender.log().contains("withdrawn") && !sender.log().contains("overwritten"));
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_sender_starts_while_a_mount_hangs_and_offers_its_titles_once_it_answers() {
    let (bed, local) = TestBed::loopback().with_title("local", noise(100_000, 1));
    let namespace = MountNamespace::new(&bed);
    bed.write("real/remote/lecture", noise(100_000, 2));
    let server = namespace.mount_nas();
    server.signal("STOP");
    let start = |args| Process::spawn(namespace.sender_command(args));
    // The kernel has never looked up `nas/unknown`, so it must ask the stopped server.
    start("nas/unknown missing").finish().assert_exit(1, &["cannot read missing"]);
    let mut sender = start("nas/remote library --bitrate 1M");
    // Declared again, so that it is dropped before the sender.
    let server = server;
    sender.wait_for("nas/remote is not answering");
    wait_for_health(&bed, "nas/remote is not answering");
    assert_same(&bed.receive(0, "play local -o -").output(), &local);

    server.signal("CONT");
    wait_for_health(&bed, "ok");
    wait_until("both titles", || bed.title_names(0, "") == ["lecture", "local"]);
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_mount_that_is_slow_to_scan_does_not_delay_the_titles_of_other_paths() {
    let (bed, local) = TestBed::loopback().with_title("local", noise(100_000, 1));
    let namespace = MountNamespace::new(&bed);
    for n in 0..20_000 {
        fs::create_dir_all(bed.path(&format!("real/remote/{n}"))).unwrap();
    }
    let server = namespace.mount_nas();
    // The server runs for 2 ms in each second, so the sender never counts the mount as stuck.
    let script = "while kill -STOP $0; do sleep 1; kill -CONT $0; sleep 0.002; done";
    let mut throttle = Command::new("sh");
    throttle.args(["-c", script, &server.id().to_string()]);
    let _throttle = Process::spawn(throttle);
    let mut sender = Process::spawn(namespace.sender_command("nas library --bitrate 1M"));
    // Declared again, so that it is dropped before the sender.
    let _server = server;
    sender.wait_for("its status at");
    wait_for_health(&bed, "ok");
    assert_same(&bed.receive(0, "play local -o -").output(), &local);
    assert!(!sender.is_ready(), "{}", sender.log());
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_file_that_is_overwritten_with_no_sign_on_its_mount_serves_no_byte_under_its_old_id() {
    let bed = TestBed::loopback();
    let namespace = MountNamespace::new(&bed);
    fs::create_dir(bed.path("real")).unwrap();
    // Every version has the same size and modification time.
    let write = |seed| {
        let mut file = File::create(bed.path("real/remote")).unwrap();
        let film = noise(99_000, seed);
        file.write_all(&film).and_then(|()| file.set_modified(UNIX_EPOCH)).unwrap();
        film
    };
    write(1);
    let _server = namespace.mount_nas();
    bed.make_secret("s");
    let mut sender = namespace.broadcast("nas --bitrate 1M --secret s");
    let new = write(2);
    let play = || bed.receive(0, "play remote -o - --secret s --report r.json").finish();
    play().assert_exit(1, &["withdrawn remote"]);
    assert_eq!(bed.counter("r.json", "unicast_bytes") + bed.counter("r.json", "heard_bytes"), 0);
    sender.wait_for("remote is on air");
    let copy = eventually("the new film", || Some(play().stdout).filter(|it| !it.is_empty()));
    assert_same(&copy, &new);
}

#[test]
#[ignore = "needs root"]
fn a_sender_that_runs_out_of_watches_names_the_limit_once_and_still_finds_new_films() {
    for (limit, sysctl) in [("watches", "max_user_watches"), ("instances", "max_user_instances")] {
        let bed = TestBed::loopback();
        bed.add("a/old", noise(1000, 1));
        bed.add("b/old", noise(1000, 2));
        // A user namespace has inotify limits of its own.
        let count = usize::from(limit == "watches");
        let set_limit = format!("echo {count} >/proc/sys/user/max_inotify_{limit};");
        let command =
            bed.with_shell_prefix(&set_limit, &bed.sender_command(0, "library --bitrate 1M"));
        let mut sender = Process::start_sender(wrapped("unshare --map-root-user", &command));
        bed.add("b/new", noise(1000, 3));
        sender.wait_for("b/new is on air");
        assert_eq!(sender.log().matches(sysctl).count(), 1, "{}", sender.log());
    }
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_listener_receives_a_title_on_a_mount_without_a_page_cache() {
    let bed = TestBed::loopback();
    let namespace = MountNamespace::new(&bed);
    let remote = noise(400_000, 2);
    bed.write("real/remote", &remote);
    let _server = namespace.mount_nas();
    let _sender = namespace.broadcast("nas --bitrate 1M --wait 1s --http off");
    assert_same(&bed.receive(0, "play remote -o -").output(), &remote);
}

#[test]
#[ignore = "needs root"]
fn a_full_state_folder_holds_up_new_films_until_there_is_room_and_stops_no_restart() {
    let bed = TestBed::loopback();
    let namespace = MountNamespace::new(&bed);
    let args = "library --bitrate 1M --state-dir small";
    let fill = "! cat /dev/zero >small/filler 2>&-";
    bed.add("a", noise(100_000, 1));
    assert!(namespace.run("mkdir small; mount -t tmpfs -o size=256k small small"));
    let mut sender = namespace.broadcast(args);
    assert!(namespace.run(fill));
    bed.add("b", noise(100_000, 2));
    sender.wait_for("No space left");
    wait_for_health(&bed, "disk is full");
    assert!(namespace.run("rm small/filler"));
    sender.wait_for("b is on air");
    wait_for_health(&bed, "ok");

    drop(sender);
    assert!(namespace.run(fill));
    let _sender = namespace.broadcast(args);
    assert_eq!(bed.title_names(0, ""), ["a", "b"]);
}

/// Sets a running sender's soft limit on open files.
fn limit_files(sender: &Process, limit: usize) {
    let args = [format!("--pid={}", sender.id()), format!("--nofile={limit}:")];
    let prlimit = installed("prlimit", "util-linux");
    assert!(Command::new(prlimit).args(args).status().unwrap().success());
}

#[test]
#[ignore = "needs prlimit"]
fn idle_titles_hold_no_files_and_none_is_withdrawn_when_files_run_out() {
    let bed = TestBed::loopback();
    for n in 0..200 {
        bed.add(&format!("film{n}"), noise(1000, n));
    }
    let mut sender = bed.broadcast("--bitrate 1M");
    assert!(sender.open_files() < 50);

    limit_files(&sender, 3);
    sender.wait_for("raise `ulimit -n`");
    limit_files(&sender, 100);
    sender.wait_for("within reach again");
    assert_eq!(bed.title_names(0, "").len(), 200);
    assert!(!sender.log().contains("withdrawn"), "{}", sender.log());
}
