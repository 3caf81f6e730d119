//! Half an hour in which viewers come, seek and go, files change, a mount hangs and the sender is killed.
//!
//! There are two busy periods, each followed by an equal quiet period, after which the programs are measured.
//! The first busy period takes a sixth of the time. The sender is killed only during that one, so that both
//! measurements are of the same process.

mod files;
mod sender;
mod viewers;

use std::thread::{self, sleep};
use std::time::Duration;

use fastrand::Rng;
use files::SoakFiles;
use fuzzycast_common::units::{ByteSize, Clock, Moment};
use fuzzycast_tests::{BenchResults, Process, TestBed};
use sender::SoakSender;
use viewers::SoakViewers;

use crate::setting;

/// The quiet period. It outlasts a withdrawn title (30 s after its last viewer) and an idle HTTP connection (60 s).
const QUIET: Duration = Duration::from_secs(75);
/// The mean time from one change of a file to the next.
const CHANGE_EVERY: Duration = Duration::from_secs(8);
/// The allocator keeps some of what is freed, so memory may end higher by a tenth, or by this if it is more.
const MEMORY_TOLERANCE: u64 = 4 << 20;
/// How many more threads or open files are allowed, since a scan or a request may be under way at a measurement.
const COUNT_TOLERANCE: u64 = 2;

pub(crate) fn run(results: &mut BenchResults) {
    let minutes = setting("SOAK_MINUTES", 30).max(5);
    let seed = setting("SOAK_SEED", 1);
    results.note("length and seed", format_args!("{minutes} minutes, {seed}"));
    let total = Duration::from_secs(60 * minutes);
    let first = total / 6;
    let mut rng = Rng::with_seed(seed);
    let bed = TestBed::on_lan(3);
    let files = SoakFiles::new(&bed);
    let mut server = SoakSender::start(&bed);
    let (gateway, address) = bed.gateway(viewers::GATEWAY, "");
    let viewers = SoakViewers::new(&bed, &files, address);

    keep_busy(&viewers, &files, &mut rng, first, |_| {
        for _ in 0..2 {
            sleep(first / 6);
            server.kill_sender();
        }
        sleep(first / 6);
        server.hang_mount(first / 6);
    });
    let before = measure(results, &viewers, [&server.sender, &gateway]);
    keep_busy(&viewers, &files, &mut rng, total - first - 2 * QUIET, |time| {
        for _ in 0..4 {
            sleep(time / 6);
            server.hang_mount((time / 15).min(Duration::from_secs(45)));
        }
    });
    let after = measure(results, &viewers, [&server.sender, &gateway]);

    viewers.report(results);
    for (name, (before, after)) in ["sender", "gateway"].iter().zip(before.iter().zip(after)) {
        before.compare(results, name, &after);
    }
}

/// For `time`, runs viewers and changes files in other threads, while `faults(time)` runs in this one.
fn keep_busy(
    viewers: &SoakViewers<'_>,
    files: &SoakFiles<'_>,
    rng: &mut Rng,
    time: Duration,
    faults: impl FnOnce(Duration),
) {
    let clock = Clock::start();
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
                while clock.now() < Moment::ZERO + time {
                    act(&mut rng);
                }
            });
        }
        faults(time);
    });
}

/// Reads from every title, so that the gateway caches as many each time. Then measures `programs` after [`QUIET`].
fn measure(
    results: &mut BenchResults,
    viewers: &SoakViewers<'_>,
    programs: [&Process; 2],
) -> [IdleUsage; 2] {
    let what = "titles that are missing, out of date or left over";
    let wrong = viewers.count_wrong_titles();
    results.expect_none(what, wrong as f64);
    if wrong > 0 {
        println!("{}", programs.map(Process::log).join("\n"));
    }
    sleep(QUIET);
    programs.map(|it| IdleUsage {
        memory: it.anonymous_memory(),
        threads: it.threads(),
        open_files: it.open_files(),
        cpu_s: it.cpu_seconds(),
    })
}

/// The resources that a program holds after a quiet period, and its CPU time so far.
struct IdleUsage {
    memory: u64,
    threads: u64,
    open_files: u64,
    cpu_s: f64,
}

impl IdleUsage {
    fn compare(&self, results: &mut BenchResults, name: &str, after: &Self) {
        let most = self.memory + (self.memory / 10).max(MEMORY_TOLERANCE);
        let what = format!("the {name}'s anonymous memory");
        let figure = format!("{}, then {}", ByteSize(self.memory), ByteSize(after.memory));
        results.check(&what, figure, &format!("{} at most", ByteSize(most)), after.memory <= most);
        for (what, before, after) in [
            ("  threads", self.threads, after.threads),
            ("  open files", self.open_files, after.open_files),
        ] {
            let (figure, most) = (format!("{before}, then {after}"), before + COUNT_TOLERANCE);
            results.check(what, figure, &format!("{most} at most"), after <= most);
        }
        let cpu_s = after.cpu_s - self.cpu_s;
        results.note("  CPU time between the two", format_args!("{cpu_s:.1} s"));
    }
}
