//! The sender's cost with no receiver, beside a bare send loop and udpcast; and the length of its bursts.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::BitRate;
use fuzzycast_tests::{BenchResults, Process, RunCost, TestBed, binary};

use crate::fixtures::{drop_page_cache, fill_library};
use crate::generators;

const TITLES: u64 = 20;
const MEGABYTES: u64 = 150;
const COMMON: &str = "library --scheme fuzzycast --max-rate 10G";
/// Options for 2 Gb/s in all. With titles this short, only a short wait makes each cost nearly four streams.
const TWO_GIGABITS: &str = "--bitrate 26M --wait 1500ms";
const SECONDS: u64 = 10;
/// Bytes on the wire for each byte of UDP payload. The sender's interface sees a burst as one datagram, but on a
/// switch port each packet of 1,436 bytes has 42 bytes of UDP, IP and Ethernet headers.
const WITH_HEADERS: f64 = 1478.0 / 1436.0;

/// Starts a sender, and measures it once it has settled.
fn steady(bed: &TestBed, args: &str) -> (Process, RunCost) {
    let sender = bed.broadcast_from(0, &format!("{COMMON} {args}"));
    sleep(Duration::from_secs(2));
    let cost = RunCost::of_sending(bed, &sender, SECONDS);
    (sender, cost)
}

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(2);
    fill_library(&bed, TITLES, MEGABYTES);
    for packets in [1, 8, 32] {
        let sender = generators::start(&bed, 0, &format!("loop {packets}"));
        let cost = RunCost::of_sending(&bed, &sender, 2);
        results.note(&format!("bare loop, {packets} a send"), cost);
    }
    let udpcast = udpcast(&bed);
    results.note("udpcast", udpcast);

    // With the journal of an earlier run, the next run would begin by catching up.
    let delete_journal = || _ = std::fs::remove_dir_all(bed.path("state0/fuzzycast/calendar"));
    let (sender, ours) = steady(&bed, TWO_GIGABITS);
    results.note("Fuzzycast, 20 titles", ours);
    let share = ours.per_gb() / udpcast.per_gb();
    let figure = format_args!("{share:.3}");
    results.check("  as a share of udpcast", figure, "0.2 at most", share <= 0.2);
    results.expect_none("  late frames", bed.metric("late_frames_total"));
    bursts(results, &bed, ours);
    drop(sender);
    delete_journal();
    let short_bursts = steady(&bed, &format!("{TWO_GIGABITS} --short-bursts")).1;
    results.note("  with --short-bursts", short_bursts);
    delete_journal();
    bed.make_secret("secret");
    results.note("  with --secret", steady(&bed, &format!("{TWO_GIGABITS} --secret secret")).1);
    delete_journal();

    let args = format!("{COMMON} --bitrate 165M --wait 1s --interface eth0 --http {}", bed.port);
    let mut pinned = bed.command(0, "taskset", "--cpu-list 0");
    pinned.arg(binary("fuzzycast-sender")).args(args.split(' '));
    let sender = Process::start_sender(pinned);
    let cost = RunCost::of_sending(&bed, &sender, 2 * SECONDS);
    results.check("Fuzzycast, held to one core", cost, "8 Gb/s", cost.rate().bps() >= 8e9);
    results.expect_none("  late frames", bed.metric("late_frames_total"));
    drop(sender);

    // A first run makes the indexes, since indexing would bring the library back into the page cache.
    let cold = format!("{COMMON} --bitrate 8M --wait 10s");
    drop(bed.broadcast_from(0, &cold));
    delete_journal();
    drop_page_cache(&bed);
    let sender = bed.broadcast_from(0, &cold);
    let cost = RunCost::of_sending(&bed, &sender, 2 * SECONDS);
    results.note("Fuzzycast, from a cold page cache", cost);
    results.note("  read from the disk", format_args!("{} MB", sender.disk_reads() / 1_000_000));
    results.expect_none("  late frames", bed.metric("late_frames_total"));
}

fn udpcast(bed: &TestBed) -> RunCost {
    let args = "--file library/t0 --interface eth0 --async --max-bitrate 2000m --autostart 1 --nokbd \
                --no-progress --mcast-data-address 239.193.1.1";
    // Take the median of five runs.
    let mut costs = [(); 5].map(|()| {
        let before = bed.lan().sent(0);
        let cost = RunCost::until_exit(bed.spawn(0, "udp-sender", args), 0);
        RunCost { bytes: bed.lan().sent(0) - before, ..cost }
    });
    costs.sort_by(|a, b| a.per_gb().total_cmp(&b.per_gb()));
    costs[2]
}

/// Checks the queue at a switch port that one title fills to 70%. A new viewer receives all of a title's layers
/// until it has completed the first. `all` is the sender's cost for all [`TITLES`].
fn bursts(results: &mut BenchResults, bed: &TestBed, all: RunCost) {
    let speed = all.rate() * (WITH_HEADERS / TITLES as f64 / 0.7);
    bed.lan().limit(1, speed.bps() as u64);
    let id = &bed.title_ids(0, "")[0][..8];
    // Capture, for 12 s, the data packets (kind 1) whose title id begins with those four bytes.
    let args = format!("12 tcpdump -i eth0 -s 64 -l -n -q -tt udp[13] = 1 and udp[14:4] = 0x{id}");
    let capture = bed.spawn(0, "timeout", &format!("--preserve-status {args}"));
    for title in 0..5 {
        let _viewer = bed.receive(1, &format!("play t{title} -o /dev/null --no-unicast"));
        sleep(Duration::from_secs(2));
    }
    assert!(bed.lan().received(1) > 50_000_000, "the viewers received the broadcast");
    let queue = longest_queue(&capture.text(), speed);
    let what = "  longest queue at a port that a title fills to 70%";
    results.check(what, format_args!("{:.0} kB", queue / 1e3), "under 64 kB", queue < 64e3);
    // Unlike a real switch, tc stops draining its queue whenever this machine is held up.
    results.expect_none("  packets lost at tc's model of it", bed.lan().queue_drops(1) as f64);
}

/// The longest queue, in bytes, that the packets in `capture` would build at a port of `speed`.
/// Each of tcpdump's lines begins with a time in seconds, and ends with a length.
fn longest_queue(capture: &str, speed: BitRate) -> f64 {
    let (mut last, mut queue, mut longest) = (0.0, 0.0_f64, 0.0_f64);
    assert!(capture.lines().count() > 1000, "the capture is too short");
    for line in capture.lines().filter(|line| !line.is_empty()) {
        let number = |word: Option<&str>| word.unwrap().parse::<f64>().unwrap();
        let (time, bytes) = (number(line.split(' ').next()), number(line.rsplit(' ').next()));
        let drained = (time - last).max(0.0) * speed.bps() / 8.0;
        queue = (queue - drained).max(0.0) + bytes * WITH_HEADERS;
        longest = longest.max(queue);
        last = time;
    }
    longest
}
