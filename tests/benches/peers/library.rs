//! The cost of indexing a library, and of restarting with its indexes.

use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{BenchResults, Process, RunCost, TestBed, check_growth};

use crate::fixtures::fill_library;

/// The lowest rate at which frames last 0.1 s, so that a small file has as many frames as a real film.
const THIN: &str = "--bitrate 220k";
const TWO_HOURS_BYTES: u64 = 220_000 / 8 * 7200;

/// Starts a sender, and measures it from its launch until it is transmitting.
fn start(bed: &TestBed, args: &str) -> (Process, RunCost) {
    let clock = Clock::start();
    let sender = bed.spawn_sender(args);
    while !sender.is_ready() {
        assert!(sender.is_running(), "{}", sender.log());
        sleep(Duration::from_millis(10));
    }
    let cost = RunCost::so_far(&sender, clock);
    (sender, cost)
}

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(1);
    fill_library(&bed, 1, 3600);
    let (_, cost) = start(&bed, "library --bitrate 4M");
    let (speed, cores) = (3.6 / cost.wall_s, cost.cpu_s / cost.wall_s);
    let figure = format_args!("{speed:.2} GB/s, on {cores:.1} cores");
    let what = "indexing a two-hour film at 4 Mb/s, start-up included";
    results.check(what, figure, "1 GB/s", speed >= 1.0);

    for title in 0..100u8 {
        bed.add_sparse(&format!("t{title}"), &[title], TWO_HOURS_BYTES);
    }
    drop(start(&bed, &format!("library {THIN}")));
    let ten: String = (0..10).map(|title| format!("library/t{title} ")).collect();
    for scheme in ["demand", "fuzzycast"] {
        // A first run of three seconds writes the calendar's journal, which the measured restart reads.
        let restart = |paths: &str| {
            let args = format!("{paths} {THIN} --scheme {scheme}");
            let first = start(&bed, &args);
            sleep(Duration::from_secs(3));
            drop(first);
            start(&bed, &args)
        };
        let (_, small) = restart(&ten);
        let (sender, cost) = restart("library");
        let what = format!("a restart with 100 two-hour titles, under {scheme}");
        let seconds = cost.wall_s;
        results.check(&what, format_args!("{seconds:.2} s"), "within 2 s", seconds <= 2.0);
        sleep(Duration::from_secs(10));
        let running = RunCost::of_sending(&bed, &sender, 10);
        let memory = running.memory;
        results.check("  memory", ByteSize(memory), "under 500 MiB", memory < 500 << 20);
        let figure =
            format_args!("{:.1}% of a core, for {}", running.percent_of_core(), running.rate());
        results.note("  and then, sending included", figure);
        check_growth(results, "  beside ten titles", small, cost);
    }
}
