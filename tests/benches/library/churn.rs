//! A large file is indexed while `chmod -R` and `touch` run over the library, and viewers watch.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_common::units::Clock;
use fuzzycast_tests::{BenchResults, TestBed};

use crate::lectures::{Lectures, full_count, has_indexed_all, start_sender};
use crate::setting;
use crate::timing::{check_time, seconds_until};

// The hosts of the LAN. The sender is on host 0.
const GATEWAY: usize = 1;
const VIEWERS: [usize; 3] = [2, 3, 4];
const LARGE: &str = "large.raw";
/// Commands that change every file's metadata. A small file is added after each.
const SCRIPTS: [&str; 2] = ["chmod -R g+w library", "find library -name '*.mp4' -exec touch {} +"];
/// How many seconds any step that involves indexing may take.
const LIMIT_S: f64 = 900.0;

pub(crate) fn run(results: &mut BenchResults) {
    let bed = TestBed::on_lan(2 + VIEWERS.len());
    let film = bed.add("film.mp4", clip(40));
    let lectures = Lectures::write(&bed, full_count());
    // `--bitrate` applies only to the large file, since that alone is in no known format.
    let sender = start_sender(&bed, "--bitrate 40M");
    seconds_until(Clock::start(), LIMIT_S, || has_indexed_all(&sender));
    let (_gateway, address) = bed.gateway(GATEWAY, "");
    let mut list = PlaylistLog::new(&bed, address);
    seconds_until(list.clock, 60.0, || list.refresh().len() > lectures.count);
    let lacking = (lectures.count + 1).abs_diff(list.seen_s.len());
    results.expect_none("titles that the gateway lacks at first", lacking as f64);

    let is_over = AtomicBool::new(false);
    let viewings = thread::scope(|scope| {
        let (bed, film, is_over) = (&bed, &film, &is_over);
        let viewers = VIEWERS.map(|host| {
            let viewer = scope.spawn(move || watch(bed, host, film, is_over));
            sleep(Duration::from_secs(3));
            viewer
        });
        // A thread of its own contains any panic, so that the viewers are always told to stop.
        let changes = scope.spawn(|| change_library(results, &lectures, &mut list)).join();
        is_over.store(true, Ordering::Relaxed);
        changes.unwrap();
        viewers.map(|viewer| viewer.join().unwrap()).concat()
    });
    results.expect_none("titles that left the gateway's list", list.left.len() as f64);
    results.expect_none("  times that it gave no list", list.failures.into());
    let stalls: u64 = viewings.iter().map(|it| it.stalls).sum();
    results.expect_none(&format!("stalls in {} viewings", viewings.len()), stalls as f64);
    let wrong = viewings.iter().filter(|it| !it.is_identical).count();
    results.expect_none("  wrong or unfinished copies", wrong as f64);
}

/// Adds the large file, runs [`SCRIPTS`], and polls the gateway's playlist until the sender has indexed everything.
fn change_library(results: &mut BenchResults, lectures: &Lectures, list: &mut PlaylistLog<'_>) {
    let PlaylistLog { bed, clock, .. } = *list;
    let gigabytes = setting("LARGE_GB", 40);
    bed.add_sparse(LARGE, b"large", gigabytes * 1_000_000_000);
    let began_s = seconds_until(clock, LIMIT_S, || bed.metric("indexing_bytes") > 0.0);

    let added = thread::scope(|scope| {
        let run_script = |(script, number)| {
            bed.shell(script);
            lectures.add(bed, number);
            (Lectures::name(number), clock.now().as_secs_f64())
        };
        let scripts = SCRIPTS.into_iter().zip(lectures.count..);
        let scripts = scope.spawn(move || scripts.map(run_script).collect::<Vec<_>>());
        seconds_until(clock, LIMIT_S, || list.refresh().contains_key(LARGE));
        scripts.join().unwrap()
    });
    let idle_s = seconds_until(clock, LIMIT_S, || {
        let has_all = added.iter().all(|(name, _)| list.seen_s.contains_key(name));
        list.refresh();
        has_all && bed.metric("indexing_files") == 0.0
    });

    let seen_s = |name: &str| list.seen_s.get(name).copied().unwrap_or(f64::INFINITY);
    let indexing_s = seen_s(LARGE) - began_s;
    let last_added_s = added[added.len() - 1].1 - began_s;
    let what = format!("a file of {gigabytes} GB is indexed");
    let target = format!("longer than the {last_added_s:.1} s of the changes");
    let outlasted_them = indexing_s.is_finite() && indexing_s > last_added_s;
    results.check(&what, format_args!("{indexing_s:.1} s"), &target, outlasted_them);
    for ((name, added_s), after) in added.iter().zip(["chmod -R", "touch"]) {
        let what = format!("  a small file that is added after {after} is listed");
        check_time(results, &what, seen_s(name) - added_s, 8.0);
    }
    results.note("  nothing is left to index", format_args!("after {:.1} s", idle_s - began_s));
}

/// Polls a gateway's playlist, and records which names come and go.
struct PlaylistLog<'a> {
    bed: &'a TestBed,
    address: String,
    clock: Clock,
    /// The second on `clock` at which each name was first listed.
    seen_s: HashMap<String, f64>,
    /// Names that were listed, and later were missing.
    left: HashSet<String>,
    /// How many requests for the playlist failed.
    failures: u32,
}

impl<'a> PlaylistLog<'a> {
    fn new(bed: &'a TestBed, address: String) -> Self {
        let (seen_s, left) = (HashMap::new(), HashSet::new());
        Self { bed, address, clock: Clock::start(), seen_s, left, failures: 0 }
    }

    /// Fetches the playlist again after a pause, and returns [`Self::seen_s`].
    fn refresh(&mut self) -> &HashMap<String, f64> {
        sleep(Duration::from_millis(150));
        let url = format!("http://{}/playlist.m3u", self.address);
        let args = format!("--etag-compare etag --etag-save etag {url}");
        let reply = self.bed.curl(GATEWAY, &args).finish();
        self.failures += u32::from(reply.code != Some(0));
        // A list that has not changed comes with no body.
        if reply.code == Some(0) && !reply.stdout.is_empty() {
            self.note(&String::from_utf8(reply.stdout).unwrap());
        }
        &self.seen_s
    }

    fn note(&mut self, playlist: &str) {
        let entries = playlist.lines().filter_map(|line| line.strip_prefix("#EXTINF:"));
        let names: HashSet<_> = entries.filter_map(|it| Some(it.split_once(',')?.1)).collect();
        self.left.extend(self.seen_s.keys().filter(|it| !names.contains(it.as_str())).cloned());
        let now_s = self.clock.now().as_secs_f64();
        for name in names {
            self.seen_s.entry(name.into()).or_insert(now_s);
        }
    }
}

#[derive(Clone)]
struct ViewingResult {
    stalls: u64,
    is_identical: bool,
}

/// Plays the film again and again, until `is_over` is set or a viewing fails.
fn watch(bed: &TestBed, host: usize, film: &[u8], is_over: &AtomicBool) -> Vec<ViewingResult> {
    let report = format!("{host}.json");
    let mut viewings = Vec::new();
    while !is_over.load(Ordering::Relaxed) {
        let viewer = bed.receive(host, &format!("play film.mp4 -o - --report {report}")).finish();
        if viewer.code != Some(0) {
            eprint!("{}", viewer.log);
            viewings.push(ViewingResult { stalls: 0, is_identical: false });
            break;
        }
        let stalls = bed.counter(&report, "stalls");
        viewings.push(ViewingResult { stalls, is_identical: viewer.stdout == film });
    }
    viewings
}
