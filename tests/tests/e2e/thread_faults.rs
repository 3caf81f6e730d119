//! What systemd sees of a sender whose socket thread panics or hangs. strace injects the fault into that thread alone.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_tests::{Process, TestBed, eventually, installed, noise, wait_until};

/// Starts a sender that is always transmitting, and that notifies a watchdog at the socket `notify`.
fn start_sender(bed: &TestBed) -> Process {
    bed.add("film", noise(100_000, 1));
    let command = bed.sender_command(0, "library --scheme fuzzycast --wait 1s --bitrate 1M");
    Process::start_sender(bed.with_watchdog(&command))
}

/// Injects `fault` into the system call `call` of the socket thread, until the returned strace is dropped.
fn inject(bed: &TestBed, sender: &Process, call: &str, fault: &str) -> Process {
    let mut threads = fs::read_dir(format!("/proc/{}/task", sender.id())).unwrap().flatten();
    let thread = threads
        .find(|it| fs::read_to_string(it.path().join("comm")).is_ok_and(|name| name == "socket\n"))
        .expect("the sender has a socket thread");
    let args =
        format!("-p {} -e trace={call} -e inject={call}:{fault}", thread.file_name().display());
    bed.spawn(0, installed("strace", "strace"), &args)
}

#[test]
#[ignore = "needs root and strace"]
fn a_sender_whose_socket_thread_panics_ends_with_a_failure() {
    let bed = TestBed::loopback();
    let sender = start_sender(&bed);
    // The read claims more bytes than were asked for, which no real kernel does, so a slice goes out of range.
    let _fault = inject(&bed, &sender, "pread64", "retval=1000000000");
    sender.finish().assert_exit(1, &["panicked", "the socket thread has stopped"]);
}

#[test]
#[ignore = "needs root and strace"]
fn a_sender_feeds_the_watchdog_only_while_its_socket_thread_runs() {
    let bed = TestBed::loopback();
    let manager = UnixDatagram::bind(bed.path("notify")).unwrap();
    manager.set_nonblocking(true).unwrap();
    // Empties the socket, and returns how many watchdog notifications were in it.
    let feeds = || {
        let mut message = [0; 64];
        let is_feed =
            || manager.recv(&mut message).ok().map(|len| &message[..len] == b"WATCHDOG=1\n");
        std::iter::from_fn(is_feed).filter(|it| *it).count()
    };
    let sender = start_sender(&bed);
    wait_until("a feed", || feeds() > 0);

    let fault = inject(&bed, &sender, "sendmmsg", "delay_enter=600s");
    eventually("the socket thread to be stuck", || {
        feeds();
        bed.sender_get("/health").text().find("socket thread is stuck")
    });
    feeds();
    sleep(Duration::from_secs(2));
    // A healthy sender would have sent four by now. One may have been on its way when the thread got stuck.
    assert!(feeds() <= 1);
    drop(fault);
    wait_until("the feeds to resume", || feeds() > 0);
}
