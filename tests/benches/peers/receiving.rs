//! The cost of a transfer from one sender to one receiver. Every receiver writes to /dev/null except UFTP's, which
//! cannot. The switch delivers single packets, as a wire would.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{BenchResults, Process, RunCost, TestBed, check_growth, nginx};

use crate::fixtures::{curl, fill_library};

const MEGABYTES: u64 = 1000;
/// The title plays for 18 s. With the wait of 2 s, it arrives at 400 Mb/s.
const FAST: &str = "--bitrate 440M --wait 2s";
const BYTES: u64 = MEGABYTES * 1_000_000;

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(2);
    fill_library(&bed, 1, MEGABYTES);
    let pair = |name: &str, (sending, receiving): (RunCost, RunCost)| {
        results.note(&format!("{name}, sending to one"), sending);
        results.note(&format!("{name}, receiving"), receiving);
        receiving
    };
    let udpcast = pair("udpcast", udpcast(&bed));
    pair("UFTP", uftp(&bed));
    let server = nginx(&bed, 0);
    pair("nginx and curl", both_costs(&server, curl(&bed, 1, 0, 50_000_000), BYTES));
    let ours = pair("Fuzzycast", watch(&bed, FAST, BYTES));
    let share = ours.per_gb() / udpcast.per_gb();
    results.check("  as a share of udpcast", format_args!("{share:.2}"), "1 at most", share <= 1.0);
    results.expect_none("  stalls", bed.counter("report.json", "stalls") as f64);
    let size = |name| ByteSize(bed.counter("report.json", name));
    let figure = format_args!("{}; {}", size("heard_bytes"), size("peak_disk_bytes"));
    results.note("  heard; most in the spill file", figure);

    first_minute(results, &bed);
    fill_library(&bed, 1, MEGABYTES / 10);
    let (_, short) = watch(&bed, FAST, BYTES / 10);
    check_growth(results, "a receiver, with ten times the title's length", short, ours);
}

/// Measures until `client` exits. Returns the cost of `server`, which keeps running, and then that of `client`.
fn both_costs(server: &Process, client: Process, bytes: u64) -> (RunCost, RunCost) {
    let before = server.cpu_seconds();
    let client = RunCost::until_exit(client, bytes);
    (RunCost { cpu_s: server.cpu_seconds() - before, ..client }, client)
}

/// Returns the costs of sending and of receiving, as [`uftp`] and [`watch`] do.
fn udpcast(bed: &TestBed) -> (RunCost, RunCost) {
    let args = "--interface eth0 --nokbd --no-progress --file";
    let sending = "library/t0 --max-bitrate 400m --min-receivers 1 --nopointopoint --full-duplex";
    let sender = bed.spawn(0, "udp-sender", &format!("{args} {sending}"));
    both_costs(&sender, bed.spawn(1, "udp-receiver", &format!("{args} /dev/null")), BYTES)
}

fn uftp(bed: &TestBed) -> (RunCost, RunCost) {
    let folder = bed.path("uftp");
    std::fs::create_dir(&folder).unwrap();
    let args = format!("-d -I eth0 -B 4000000 -D {}", folder.display());
    let receiver = bed.spawn(1, "uftpd", &args);
    sleep(Duration::from_secs(1));
    // `-H` names the receiver by its UFTP id, which is its address, 10.88.0.2, in hexadecimal.
    let sender = bed.spawn(0, "uftp", "-I eth0 -R 400000 -b 1400 -H 0x0A580002 library/t0");
    let (receiving, sending) = both_costs(&receiver, sender, BYTES);
    assert_eq!(folder.join("t0").metadata().unwrap().len(), BYTES);
    std::fs::remove_dir_all(folder).unwrap();
    (sending, receiving)
}

/// Plays `t0` without unicast. The receiver's cost is for each GB of the title, and the sender's for each GB sent.
fn watch(bed: &TestBed, args: &str, bytes: u64) -> (RunCost, RunCost) {
    let sender = bed.broadcast(&format!("--scheme fuzzycast --max-rate 10G {args}"));
    let before = bed.lan().sent(0);
    let viewer = bed.receive(1, "play t0 -o /dev/null --no-unicast --report report.json");
    let (sending, receiving) = both_costs(&sender, viewer, bytes);
    (RunCost { bytes: bed.lan().sent(0) - before, ..sending }, receiving)
}

/// Measures a receiver in a film's first minute, its busiest: it receives five or six streams, and spills most to disk.
fn first_minute(results: &mut BenchResults, bed: &TestBed) {
    let _sender = bed.broadcast("--scheme fuzzycast --bitrate 4M");
    let clock = Clock::start();
    let viewer = bed.receive(1, "play t0 -o /dev/null");
    sleep(Duration::from_secs(60));
    let cost = RunCost::so_far(&viewer, clock);
    let percent = cost.percent_of_core();
    let figure = format_args!("{percent:.2}% of a core");
    let what = "the first minute of a 33-minute film at 4 Mb/s";
    results.check(what, figure, "under 2%", percent < 2.0);
    results.check("  memory", ByteSize(cost.memory), "under 64 MiB", cost.memory < 64 << 20);
}
