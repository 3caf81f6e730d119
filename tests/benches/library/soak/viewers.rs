//! The soak's viewers, which check every byte that they get.

use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{BenchResults, TestBed};

use super::files::{SIZE, SoakFiles};
use crate::timing::seconds_until;

// The hosts of the LAN. The sender is on host 0.
pub(super) const GATEWAY: usize = 1;
const VIEWER: usize = 2;
/// How many seconds the gateway may take to show the last change. The sender scans a mount at least once a minute.
const SETTLE_S: f64 = 90.0;

pub(super) struct SoakViewers<'a> {
    bed: &'a TestBed,
    files: &'a SoakFiles<'a>,
    /// The gateway's `HOST:PORT`.
    address: String,
    counts: Mutex<ViewingCounts>,
}

#[derive(Default)]
struct ViewingCounts {
    viewings: u32,
    /// Viewings that got no bytes, as from a mount that hangs or a name that has just changed.
    empty: u32,
    wrong: u32,
    bytes: u64,
}

impl<'a> SoakViewers<'a> {
    pub(super) fn new(bed: &'a TestBed, files: &'a SoakFiles<'a>, address: String) -> Self {
        Self { bed, files, address, counts: Mutex::default() }
    }

    /// Runs `play` on a random title. If it has not finished after 2 to 32 s, interrupts or kills it.
    pub(super) fn play(&self, rng: &mut Rng) {
        let name = self.files.any_name(rng);
        let stay_s = 2.0 + 30.0 * rng.f64();
        let viewer = self.bed.receive(VIEWER, &format!("play {name} -o -"));
        seconds_until(Clock::start(), stay_s, || !viewer.is_running());
        viewer.signal(if rng.bool() { "INT" } else { "KILL" });
        let viewer = viewer.finish();
        self.check(&name, 0, &viewer.stdout, viewer.code == Some(0));
        sleep(Duration::from_millis(rng.u64(200..2000)));
    }

    /// Reads a title through the gateway from its start and then from other places, for some seconds each.
    pub(super) fn seek(&self, rng: &mut Rng) {
        let name = self.files.any_name(rng);
        let mut offset = 0;
        for _ in 0..rng.u8(1..5) {
            let seconds = rng.u8(1..8);
            let args = format!("--max-time {seconds} --range {offset}- {}", self.url(&name));
            let reply = self.bed.curl(GATEWAY, &args).finish();
            self.check(&name, offset, &reply.stdout, reply.code == Some(0));
            offset = rng.usize(..SIZE);
            sleep(Duration::from_millis(rng.u64(100..1000)));
        }
    }

    fn url(&self, name: &str) -> String {
        format!("http://{}/titles/{name}", self.address)
    }

    /// Counts a viewing. Its bytes must all be of one version, and must reach the end if the program `succeeded`.
    fn check(&self, name: &str, offset: usize, bytes: &[u8], succeeded: bool) {
        let is_right = self.files.identify(name, offset, bytes).is_some()
            && (!succeeded || offset + bytes.len() == SIZE);
        if !is_right {
            println!("  WRONG: {} bytes of {name} from {offset}", bytes.len());
        }
        let mut counts = self.counts.lock().unwrap();
        counts.viewings += 1;
        counts.empty += u32::from(bytes.is_empty());
        counts.wrong += u32::from(!is_right);
        counts.bytes += bytes.len() as u64;
    }

    /// How many titles the gateway still has wrong after up to [`SETTLE_S`]. The files must have stopped changing.
    pub(super) fn count_wrong_titles(&self) -> usize {
        let current = self.files.current();
        let mut faults = 0;
        let is_served = |name: &str, version| {
            let args = format!("--max-time 5 --range 0-9999 {}", self.url(name));
            let reply = self.bed.curl(GATEWAY, &args).finish();
            reply.code == Some(0) && self.files.identify(name, 0, &reply.stdout) == Some(version)
        };
        seconds_until(Clock::start(), SETTLE_S, || {
            sleep(Duration::from_secs(2));
            let url = format!("http://{}/playlist.m3u", self.address);
            let playlist = String::from_utf8(self.bed.curl(GATEWAY, &url).finish().stdout).unwrap();
            let is_gone = |line: &&str| current.iter().all(|(name, _)| !line.ends_with(name));
            let left_over = playlist.lines().filter(|it| it.starts_with("#EXTINF")).filter(is_gone);
            let not_served = current.iter().filter(|(name, version)| !is_served(name, *version));
            faults = left_over.count() + not_served.count();
            faults == 0
        });
        faults
    }

    pub(super) fn report(&self, results: &mut BenchResults) {
        let ViewingCounts { viewings, empty, wrong, bytes } = *self.counts.lock().unwrap();
        results.note("viewings and seeks", format_args!("{viewings}, of {}", ByteSize(bytes)));
        results.check("  those that got nothing", empty, "under half", empty < viewings / 2);
        results.expect_none("  those with a wrong byte, or cut short in silence", wrong.into());
    }
}
