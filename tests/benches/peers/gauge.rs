//! Taking figures.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Clock};
use fuzzycast_tests::{Process, Sheet, Stage, noise};

/// How time and memory grow when something is ten times as large.
pub(crate) fn check_growth(sheet: &mut Sheet, what: &str, small: Cost, large: Cost) {
    /// "About" ten: caches make large tables slower.
    const LIMIT: f64 = 12.0;
    let (time, memory) = (large.cpu_s / small.cpu_s, large.memory as f64 / small.memory as f64);
    let figure = format!("{time:.1} x the CPU time, {memory:.1} x the memory");
    sheet.check(what, figure, "about 10 x at most", time.max(memory) <= LIMIT);
}

/// What one process has used, to move some bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) cpu_s: f64,
    pub(crate) wall_s: f64,
    pub(crate) bytes: u64,
    /// The most that was resident.
    pub(crate) memory: u64,
}

impl Cost {
    /// Of a sender on host 0, from now for some seconds. Bytes are counted at the switch.
    pub(crate) fn of_sending(stage: &Stage, sender: &Process, seconds: u64) -> Self {
        let (sent, cpu_s, clock) = (stage.lan().sent(0), sender.cpu_seconds(), Clock::start());
        sleep(Duration::from_secs(seconds));
        Self {
            bytes: stage.lan().sent(0) - sent,
            cpu_s: sender.cpu_seconds() - cpu_s,
            wall_s: clock.now().as_secs_f64(),
            memory: sender.peak_memory().expect("it is still running"),
        }
    }

    /// Of a process that has just started, until it ends well.
    pub(crate) fn of_whole(process: Process, bytes: u64) -> Self {
        let (clock, mut memory) = (Clock::start(), 0);
        while process.is_running() {
            assert!(clock.now().as_secs_f64() < 200.0, "it hangs: {}", process.log());
            memory = process.peak_memory().unwrap_or(memory);
            sleep(Duration::from_millis(50));
        }
        let (cpu_s, wall_s) = (process.cpu_seconds(), clock.now().as_secs_f64());
        process.finish().output();
        Self { cpu_s, wall_s, bytes, memory }
    }

    pub(crate) fn per_gb(self) -> f64 {
        self.cpu_s / self.bytes as f64 * 1e9
    }

    pub(crate) fn percent_of_core(self) -> f64 {
        self.cpu_s / self.wall_s * 100.0
    }

    pub(crate) fn rate(self) -> BitRate {
        BitRate::of(self.bytes, Duration::from_secs_f64(self.wall_s))
    }
}

impl Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cost, rate, share) = (self.per_gb(), self.rate(), self.percent_of_core());
        write!(f, "{cost:5.2} CPU s/GB at {rate}, {share:.1}% of a core")
    }
}

/// Adds files of noise, named `t0`, `t1` and so on, to the library. They are on the disk and in the
/// page cache.
pub(crate) fn fill_library(stage: &Stage, count: u64, megabytes: u64) {
    for title in 0..count {
        let mut file = File::create(stage.path(&format!("library/t{title}"))).unwrap();
        for megabyte in 0..megabytes {
            file.write_all(&noise(1_000_000, title << 32 | megabyte)).unwrap();
        }
        file.sync_all().unwrap();
    }
}

/// Drops the library and the sender's state from the page cache.
pub(crate) fn chill(stage: &Stage) {
    let script =
        "sync; find library state0 -type f -exec dd if={} iflag=nocache count=0 status=none \\;";
    assert!(stage.command(0, "sh", "-ec").arg(script).status().unwrap().success());
}

/// Downloads a title from nginx at that many bytes a second.
pub(crate) fn curl(stage: &Stage, host: usize, server: usize, rate: u64) -> Process {
    let url = format!("http://10.88.0.{}/t0", server + 1);
    let args = format!("-sSf --noproxy * --limit-rate {rate} -o /dev/null {url}");
    Process::spawn(stage.command(host, "curl", &args))
}
