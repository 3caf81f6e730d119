//! A large file is indexed while `chmod -R` and `touch` run over the library, and viewers watch.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_common::units::Clock;
use fuzzycast_tests::{Sheet, Stage};

use crate::lectures::{Lectures, full_count, has_indexed_all, shell, start_sender};
use crate::setting;
use crate::timing::{check_time, seconds_until};

const GATEWAY: usize = 1;
const VIEWERS: [usize; 3] = [2, 3, 4];
const LARGE: &str = "large.raw";
/// A small file is added after each of these.
const SCRIPTS: [&str; 2] = ["chmod -R g+w library", "find library -name '*.mp4' -exec touch {} +"];
const LIMIT_S: f64 = 900.0;

pub(crate) fn run(sheet: &mut Sheet) {
    let stage = Stage::on_lan(2 + VIEWERS.len());
    let (film, lectures) = (stage.add("film.mp4", clip(40)), Lectures::write(&stage, full_count()));
    // Only the large file, which is in no known format, goes by this rate.
    let sender = start_sender(&stage, "--bitrate 40M");
    seconds_until(Clock::start(), LIMIT_S, || has_indexed_all(&sender));
    let (_gateway, address) = stage.gateway(GATEWAY, "");
    let mut list = List::new(&stage, address);
    seconds_until(list.clock, 60.0, || list.refresh().len() > lectures.count);
    let lacking = (lectures.count + 1).abs_diff(list.seen_s.len());
    sheet.expect_none("titles that the gateway lacks at first", lacking as f64);

    let is_over = AtomicBool::new(false);
    let viewings = thread::scope(|scope| {
        let (stage, film, is_over) = (&stage, &film, &is_over);
        let viewers = VIEWERS.map(|host| {
            let viewer = scope.spawn(move || watch(stage, host, film, is_over));
            sleep(Duration::from_secs(3));
            viewer
        });
        // The viewers must be stopped even if this panics.
        let changes = scope.spawn(|| change_library(sheet, stage, &lectures, &mut list)).join();
        is_over.store(true, Ordering::Relaxed);
        changes.unwrap();
        viewers.map(|viewer| viewer.join().unwrap()).concat()
    });
    sheet.expect_none("titles that left the gateway's list", list.left.len() as f64);
    sheet.expect_none("  times that it gave no list", list.failures.into());
    let stalls: u64 = viewings.iter().map(|it| it.stalls).sum();
    sheet.expect_none(&format!("stalls in {} viewings", viewings.len()), stalls as f64);
    let wrong = viewings.iter().filter(|it| !it.is_identical).count();
    sheet.expect_none("  wrong or unfinished copies", wrong as f64);
}

/// Makes the changes, and follows the list until the sender has dealt with them all.
fn change_library(sheet: &mut Sheet, stage: &Stage, lectures: &Lectures, list: &mut List<'_>) {
    let (clock, gigabytes) = (list.clock, setting("LARGE_GB", 40));
    // It is a hole but for its first bytes, so that it takes no disk.
    let mut large = File::create(stage.path("library").join(LARGE)).unwrap();
    large.write_all(b"large").and_then(|()| large.set_len(gigabytes * 1_000_000_000)).unwrap();
    drop(large);
    let began_s = seconds_until(clock, LIMIT_S, || stage.metric("indexing_bytes") > 0.0);

    let added = thread::scope(|scope| {
        let run_script = |(script, number)| {
            shell(stage, script);
            lectures.add(stage, number);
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
        has_all && stage.metric("indexing_files") == 0.0
    });

    let seen_s = |name: &str| list.seen_s.get(name).copied().unwrap_or(f64::INFINITY);
    let (indexing_s, last_added_s) = (seen_s(LARGE) - began_s, added[added.len() - 1].1 - began_s);
    sheet.check(
        &format!("a file of {gigabytes} GB is indexed"),
        format_args!("{indexing_s:.1} s"),
        &format!("longer than the {last_added_s:.1} s of the changes"),
        indexing_s.is_finite() && indexing_s > last_added_s,
    );
    for ((name, added_s), after) in added.iter().zip(["chmod -R", "touch"]) {
        let what = format!("  a small file that is added after {after} is listed");
        check_time(sheet, &what, seen_s(name) - added_s, 8.0);
    }
    sheet.note("  nothing is left to index", format_args!("after {:.1} s", idle_s - began_s));
}

/// What a gateway's playlist has held.
struct List<'a> {
    stage: &'a Stage,
    address: String,
    clock: Clock,
    /// When each name was first in it.
    seen_s: HashMap<String, f64>,
    /// Names that were in it, and later were not.
    left: HashSet<String>,
    failures: u32,
}

impl<'a> List<'a> {
    fn new(stage: &'a Stage, address: String) -> Self {
        let (seen_s, left) = Default::default();
        Self { stage, address, clock: Clock::start(), seen_s, left, failures: 0 }
    }

    /// Asks for it again after a pause, and returns [`Self::seen_s`].
    fn refresh(&mut self) -> &HashMap<String, f64> {
        sleep(Duration::from_millis(150));
        let url = format!("http://{}/playlist.m3u", self.address);
        let args = format!("--etag-compare etag --etag-save etag {url}");
        let reply = self.stage.curl(GATEWAY, &args).finish();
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
struct Viewing {
    stalls: u64,
    is_identical: bool,
}

/// Plays the film again and again.
fn watch(stage: &Stage, host: usize, film: &[u8], is_over: &AtomicBool) -> Vec<Viewing> {
    let (report, mut viewings) = (format!("{host}.json"), Vec::new());
    while !is_over.load(Ordering::Relaxed) {
        let viewer = stage.receive(host, &format!("play film.mp4 -o - --report {report}")).finish();
        if viewer.code != Some(0) {
            eprint!("{}", viewer.log);
            viewings.push(Viewing { stalls: 0, is_identical: false });
            break;
        }
        let stalls = stage.figure(&report, "stalls");
        viewings.push(Viewing { stalls, is_identical: viewer.stdout == film });
    }
    viewings
}
