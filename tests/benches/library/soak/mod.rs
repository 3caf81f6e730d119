//! Half an hour in which viewers come, seek and go, files change, a mount hangs and the sender is killed.
//!
//! It has two busy periods, each followed by the same quiet one, after which the programs are measured.
//! The first takes a sixth of the time. The sender is killed only in that, so that both measurements
//! are of one process.

mod files;
mod server;
mod viewers;

use std::thread::{self, sleep};
use std::time::Duration;

use fastrand::Rng;
use files::Files;
use fuzzycast_common::units::{ByteSize, Clock, Moment};
use fuzzycast_tests::{Process, Sheet, Stage};
use server::Server;
use viewers::Viewers;

use crate::setting;

/// A withdrawn title is kept for 30 s after its last viewer, and an idle HTTP connection for 60 s.
const QUIET: Duration = Duration::from_secs(75);
/// The mean time from one change of a file to the next.
const CHANGE_EVERY: Duration = Duration::from_secs(8);
/// The allocator keeps some of what is freed, so memory may end higher by a tenth, or by this if it is more.
const MEMORY_TOLERANCE: u64 = 4 << 20;
/// A scan or a request for the catalogue may be under way at either measurement.
const COUNT_TOLERANCE: u64 = 2;

pub(crate) fn run(sheet: &mut Sheet) {
    let (minutes, seed) = (setting("SOAK_MINUTES", 30).max(5), setting("SOAK_SEED", 1));
    sheet.note("length and seed", format_args!("{minutes} minutes, {seed}"));
    let (total, mut rng) = (Duration::from_secs(60 * minutes), Rng::with_seed(seed));
    let (first, stage) = (total / 6, Stage::on_lan(3));
    let files = Files::new(&stage);
    let mut server = Server::start(&stage);
    let (gateway, address) = stage.gateway(viewers::GATEWAY, "");
    let viewers = Viewers::new(&stage, &files, address);

    keep_busy(&viewers, &files, &mut rng, first, |_| {
        for _ in 0..2 {
            sleep(first / 6);
            server.kill_sender();
        }
        sleep(first / 6);
        server.hang_mount(first / 6);
    });
    let before = measure(sheet, &viewers, [&server.sender, &gateway]);
    keep_busy(&viewers, &files, &mut rng, total - first - 2 * QUIET, |time| {
        for _ in 0..4 {
            sleep(time / 6);
            server.hang_mount((time / 15).min(Duration::from_secs(45)));
        }
    });
    let after = measure(sheet, &viewers, [&server.sender, &gateway]);

    viewers.report(sheet);
    for (name, (before, after)) in ["sender", "gateway"].iter().zip(before.iter().zip(after)) {
        before.compare(sheet, name, &after);
    }
}

/// Has viewers watch and files change for some time, beside `faults`, which is given that time.
fn keep_busy(
    viewers: &Viewers<'_>,
    files: &Files<'_>,
    rng: &mut Rng,
    time: Duration,
    faults: impl FnOnce(Duration),
) {
    let (clock, end) = (Clock::start(), Moment::ZERO + time);
    let change = |rng: &mut Rng| {
        sleep(CHANGE_EVERY.mul_f64(2.0 * rng.f64()));
        files.change(rng);
    };
    let (play, seek) = (|rng: &mut Rng| viewers.play(rng), |rng: &mut Rng| viewers.seek(rng));
    let actors: [&(dyn Fn(&mut Rng) + Sync); 5] = [&change, &play, &play, &seek, &seek];
    thread::scope(|scope| {
        for act in actors {
            let mut rng = rng.fork();
            scope.spawn(move || {
                while clock.now() < end {
                    act(&mut rng);
                }
            });
        }
        faults(time);
    });
}

/// Reads from every title, so that the gateway keeps as many each time, and then lets all fall idle.
fn measure(sheet: &mut Sheet, viewers: &Viewers<'_>, programs: [&Process; 2]) -> [Usage; 2] {
    sheet.expect_none("titles that are missing, out of date or left over", viewers.survey() as f64);
    sleep(QUIET);
    programs.map(|it| Usage {
        memory: it.anonymous_memory(),
        threads: it.threads(),
        open_files: it.open_files(),
        cpu_s: it.cpu_seconds(),
    })
}

/// What a program holds at a quiet moment.
struct Usage {
    memory: u64,
    threads: u64,
    open_files: u64,
    cpu_s: f64,
}

impl Usage {
    fn compare(&self, sheet: &mut Sheet, name: &str, after: &Self) {
        let most = self.memory + (self.memory / 10).max(MEMORY_TOLERANCE);
        sheet.check(
            &format!("the {name}'s anonymous memory"),
            format_args!("{}, then {}", ByteSize(self.memory), ByteSize(after.memory)),
            &format!("{} at most", ByteSize(most)),
            after.memory <= most,
        );
        for (what, before, after) in [
            ("  threads", self.threads, after.threads),
            ("  open files", self.open_files, after.open_files),
        ] {
            let (figure, most) = (format!("{before}, then {after}"), before + COUNT_TOLERANCE);
            sheet.check(what, figure, &format!("{most} at most"), after <= most);
        }
        sheet.note("  CPU time between the two", format_args!("{:.1} s", after.cpu_s - self.cpu_s));
    }
}
