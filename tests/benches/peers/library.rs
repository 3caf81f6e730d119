//! Indexing a library, and starting again with its indexes.

use std::fs::File;
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{Cost, Process, Sheet, Stage, check_growth};

use crate::fixtures::fill_library;

/// Frames last a tenth of a second from this rate up, so a title has as many as a real film.
const THIN: &str = "--bitrate 220k";
const TWO_HOURS_BYTES: u64 = 220_000 / 8 * 7200;

/// From launch until the sender says that it is on the air.
fn start(stage: &Stage, args: &str) -> (Process, Cost) {
    let (clock, sender) = (Clock::start(), Process::spawn(stage.sender_command(0, args)));
    while !sender.log().contains(" on air on ") {
        assert!(sender.is_running(), "{}", sender.log());
        sleep(Duration::from_millis(10));
    }
    let (cpu_s, wall_s) = (sender.cpu_seconds(), clock.now().as_secs_f64());
    let cost = Cost { cpu_s, wall_s, bytes: 0, memory: sender.peak_memory().unwrap() };
    (sender, cost)
}

pub(crate) fn run(sheet: &mut Sheet) {
    let stage = Stage::on_lan(1);
    fill_library(&stage, 1, 3600);
    let (_, cost) = start(&stage, "library --bitrate 4M");
    let (speed, cores) = (3.6 / cost.wall_s, cost.cpu_s / cost.wall_s);
    let figure = format_args!("{speed:.2} GB/s, on {cores:.1} cores");
    sheet.check(
        "indexing a two-hour film at 4 Mb/s, start-up included",
        figure,
        "1 GB/s",
        speed >= 1.0,
    );

    // These are holes but for their first bytes, so that they take no disk.
    for title in 0..100u8 {
        let mut file = File::create(stage.path(&format!("library/t{title}"))).unwrap();
        file.write_all(&[title]).and_then(|()| file.set_len(TWO_HOURS_BYTES)).unwrap();
    }
    drop(start(&stage, &format!("library {THIN}")));
    let ten: String = (0..10).map(|title| format!("library/t{title} ")).collect();
    for scheme in ["demand", "fuzzycast"] {
        // The run before leaves the checkpoint that a restart reads.
        let restart = |paths: &str| {
            let args = format!("{paths} {THIN} --scheme {scheme}");
            let first = start(&stage, &args);
            sleep(Duration::from_secs(3));
            drop(first);
            start(&stage, &args)
        };
        let (_, small) = restart(&ten);
        let (sender, cost) = restart("library");
        let what = format!("a restart with 100 two-hour titles, under {scheme}");
        sheet.check(&what, format_args!("{:.2} s", cost.wall_s), "within 2 s", cost.wall_s <= 2.0);
        sleep(Duration::from_secs(10));
        let running = Cost::of_sending(&stage, &sender, 10);
        sheet.check(
            "  memory",
            ByteSize(running.memory),
            "under 500 MiB",
            running.memory < 500 << 20,
        );
        let figure =
            format_args!("{:.1}% of a core, for {}", running.percent_of_core(), running.rate());
        sheet.note("  and then, sending included", figure);
        check_growth(sheet, "  beside ten titles", small, cost);
    }
}
