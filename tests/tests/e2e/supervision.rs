//! What a service manager sees of a sender whose socket thread fails. strace makes the fault, in that
//! thread alone.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::{Process, Reply, Stage, eventually, installed, noise};

/// A sender that is always sending, under a watchdog that listens at `notify`.
fn start_sender(stage: &Stage) -> Process {
    stage.add("film", noise(100_000, 1));
    let command = stage.sender_command(0, "library --scheme fuzzycast --wait 1s --bitrate 1M");
    let mut sender = stage.supervise(&command);
    sender.wait_for(" on air on ");
    sender
}

/// Tampers with a system call of the socket thread, until the result is dropped.
fn inject(stage: &Stage, sender: &Process, call: &str, fault: &str) -> Process {
    let mut threads = fs::read_dir(format!("/proc/{}/task", sender.id())).unwrap().flatten();
    let thread = threads
        .find(|it| fs::read_to_string(it.path().join("comm")).is_ok_and(|name| name == "socket\n"))
        .expect("the sender has a socket thread");
    let args =
        format!("-p {} -e trace={call} -e inject={call}:{fault}", thread.file_name().display());
    Process::spawn(stage.command(0, installed("strace", "strace"), &args))
}

#[test]
#[ignore = "needs root and strace"]
fn a_sender_whose_socket_thread_panics_ends_with_a_failure() {
    let stage = Stage::loopback();
    let sender = start_sender(&stage);
    // No kernel says that it has read more than was asked for, so this puts a slice out of range.
    let _fault = inject(&stage, &sender, "pread64", "retval=1000000000");
    sender.finish().failed(1, &["panicked", "the socket thread has stopped"]);
}

#[test]
#[ignore = "needs root and strace"]
fn a_sender_feeds_the_watchdog_only_while_its_socket_thread_turns() {
    let stage = Stage::loopback();
    let manager = UnixDatagram::bind(stage.path("notify")).unwrap();
    manager.set_nonblocking(true).unwrap();
    let feeds = || {
        let mut message = [0; 64];
        let is_feed =
            || manager.recv(&mut message).ok().map(|len| &message[..len] == b"WATCHDOG=1\n");
        std::iter::from_fn(is_feed).filter(|it| *it).count()
    };
    let sender = start_sender(&stage);
    eventually("a feed", || (feeds() > 0).then_some(()));

    let fault = inject(&stage, &sender, "sendmmsg", "delay_enter=600s");
    eventually("the socket thread to be stuck", || {
        feeds();
        Reply::to(&stage.address(), "GET /health", &[]).text().find("socket thread is stuck")
    });
    feeds();
    sleep(Duration::from_secs(2));
    // It feeds twice a second, and one feed may have been on its way.
    assert!(feeds() <= 1);
    drop(fault);
    eventually("the feeds to resume", || (feeds() > 0).then_some(()));
}
