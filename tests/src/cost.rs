//! What a program costs, for the benchmarks.

use std::fmt::{self, Display};
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Clock};

use crate::{Process, Sheet, Stage};

/// How time and memory grow when something is ten times as large.
pub fn check_growth(sheet: &mut Sheet, what: &str, small: Cost, large: Cost) {
    /// "About" ten: caches make large tables slower.
    const LIMIT: f64 = 12.0;
    let (time, memory) = (large.cpu_s / small.cpu_s, large.memory as f64 / small.memory as f64);
    let figure = format!("{time:.1} x the CPU time, {memory:.1} x the memory");
    sheet.check(what, figure, "about 10 x at most", time.max(memory) <= LIMIT);
}

/// What one process has used, to move some bytes.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    /// In user space and in the kernel.
    pub cpu_s: f64,
    /// The time over which it was measured.
    pub wall_s: f64,
    /// What it moved in that time.
    pub bytes: u64,
    /// The most that was resident.
    pub memory: u64,
}

impl Cost {
    /// Of a sender on host 0, from now for some seconds. Bytes are counted at the switch.
    pub fn of_sending(stage: &Stage, sender: &Process, seconds: u64) -> Self {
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
    pub fn of_whole(process: Process, bytes: u64) -> Self {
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

    /// CPU seconds for each gigabyte.
    pub fn per_gb(self) -> f64 {
        self.cpu_s / self.bytes as f64 * 1e9
    }

    /// Its mean use of the CPU.
    pub fn percent_of_core(self) -> f64 {
        self.cpu_s / self.wall_s * 100.0
    }

    /// The mean rate of its bytes.
    pub fn rate(self) -> BitRate {
        BitRate::of(self.bytes, Duration::from_secs_f64(self.wall_s))
    }
}

impl Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cost, rate, share) = (self.per_gb(), self.rate(), self.percent_of_core());
        write!(f, "{cost:5.2} CPU s/GB at {rate}, {share:.1}% of a core")
    }
}
