//! The soak's viewers, which check every byte that they get.

use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use fuzzycast_common::units::{ByteSize, Clock};
use fuzzycast_tests::{Sheet, Stage};

use super::files::{Files, SIZE};
use crate::timing::seconds_until;

pub(super) const GATEWAY: usize = 1;
const VIEWER: usize = 2;
/// The sender looks at a mount at least once a minute.
const SETTLE_S: f64 = 90.0;

pub(super) struct Viewers<'a> {
    stage: &'a Stage,
    files: &'a Files<'a>,
    /// The gateway's.
    address: String,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    viewings: u32,
    /// Those that got nothing, as from a mount that hangs or a name that has just changed.
    empty: u32,
    wrong: u32,
    bytes: u64,
}

impl<'a> Viewers<'a> {
    pub(super) fn new(stage: &'a Stage, files: &'a Files<'a>, address: String) -> Self {
        Self { stage, files, address, tally: Mutex::default() }
    }

    /// Runs `play` until the title ends, or it is interrupted or killed.
    pub(super) fn play(&self, rng: &mut Rng) {
        let (name, stay_s) = (self.files.any_name(rng), 2.0 + 30.0 * rng.f64());
        let viewer = self.stage.receive(VIEWER, &format!("play {name} -o -"));
        seconds_until(Clock::start(), stay_s, || !viewer.is_running());
        viewer.signal(if rng.bool() { "INT" } else { "KILL" });
        let viewer = viewer.finish();
        self.check(&name, 0, &viewer.stdout, viewer.code == Some(0));
        sleep(Duration::from_millis(rng.u64(200..2000)));
    }

    /// Reads a title through the gateway from its start and then from other places, for some seconds each.
    pub(super) fn seek(&self, rng: &mut Rng) {
        let (name, mut offset) = (self.files.any_name(rng), 0);
        for _ in 0..rng.u8(1..5) {
            let (url, seconds) = (self.url(&name), rng.u8(1..8));
            let args = format!("--max-time {seconds} --range {offset}- {url}");
            let reply = self.stage.curl(GATEWAY, &args).finish();
            self.check(&name, offset, &reply.stdout, reply.code == Some(0));
            offset = rng.usize(..SIZE);
            sleep(Duration::from_millis(rng.u64(100..1000)));
        }
    }

    fn url(&self, name: &str) -> String {
        format!("http://{}/titles/{name}", self.address)
    }

    /// All of the bytes must be of one version, and a program that ended well must have had the last of them.
    fn check(&self, name: &str, offset: usize, bytes: &[u8], has_ended_well: bool) {
        let is_right = self.files.identify(name, offset, bytes).is_some()
            && (!has_ended_well || offset + bytes.len() == SIZE);
        if !is_right {
            println!("  WRONG: {} bytes of {name} from {offset}", bytes.len());
        }
        let mut tally = self.tally.lock().unwrap();
        tally.viewings += 1;
        tally.empty += u32::from(bytes.is_empty());
        tally.wrong += u32::from(!is_right);
        tally.bytes += bytes.len() as u64;
    }

    /// Once the files have stopped changing: how many titles the gateway still has wrong after [`SETTLE_S`].
    pub(super) fn survey(&self) -> usize {
        let (current, mut faults) = (self.files.current(), 0);
        let is_served = |name: &str, version| {
            let args = format!("--max-time 5 --range 0-9999 {}", self.url(name));
            let reply = self.stage.curl(GATEWAY, &args).finish();
            reply.code == Some(0) && self.files.identify(name, 0, &reply.stdout) == Some(version)
        };
        seconds_until(Clock::start(), SETTLE_S, || {
            sleep(Duration::from_secs(2));
            let url = format!("http://{}/playlist.m3u", self.address);
            let playlist =
                String::from_utf8(self.stage.curl(GATEWAY, &url).finish().stdout).unwrap();
            let is_gone = |line: &&str| current.iter().all(|(name, _)| !line.ends_with(name));
            faults =
                playlist.lines().filter(|it| it.starts_with("#EXTINF")).filter(is_gone).count()
                    + current.iter().filter(|(name, version)| !is_served(name, *version)).count();
            faults == 0
        });
        faults
    }

    pub(super) fn report(&self, sheet: &mut Sheet) {
        let Tally { viewings, empty, wrong, bytes } = *self.tally.lock().unwrap();
        sheet.note("viewings and seeks", format_args!("{viewings}, of {}", ByteSize(bytes)));
        sheet.check("  those that got nothing", empty, "under half", empty < viewings / 2);
        sheet.expect_none("  those with a wrong byte, or cut short in silence", wrong.into());
    }
}
