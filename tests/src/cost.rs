//! The CPU time and memory that a program uses, for the benchmarks.

use std::fmt::{self, Display};
use std::thread::sleep;
use std::time::Duration;

use fuzzycast_common::units::{BitRate, Clock};

use crate::{BenchResults, Process, TestBed};

/// Checks that a workload ten times as large costs at most about ten times the CPU time and memory.
pub fn check_growth(results: &mut BenchResults, what: &str, small: RunCost, large: RunCost) {
    /// The highest ratio that passes. It is over ten because large tables miss the CPU's caches more often.
    const LIMIT: f64 = 12.0;
    let time = large.cpu_s / small.cpu_s;
    let memory = large.memory as f64 / small.memory as f64;
    let figure = format!("{time:.1} x the CPU time, {memory:.1} x the memory");
    results.check(what, figure, "about 10 x at most", time.max(memory) <= LIMIT);
}

/// The resources that one process used during a measurement, and the bytes that it moved.
#[derive(Clone, Copy, Default)]
pub struct RunCost {
    /// CPU seconds, in user space and in the kernel.
    pub cpu_s: f64,
    /// The length of the measurement, in seconds.
    pub wall_s: f64,
    /// The bytes that the process sent or received during the measurement.
    pub bytes: u64,
    /// Peak resident memory, in bytes.
    pub memory: u64,
}

impl RunCost {
    /// Measures a sender on host 0 for the next `seconds`. Bytes are counted at the switch.
    pub fn of_sending(bed: &TestBed, sender: &Process, seconds: u64) -> Self {
        let sent = bed.lan().sent(0);
        let cpu_s = sender.cpu_seconds();
        let clock = Clock::start();
        sleep(Duration::from_secs(seconds));
        Self {
            bytes: bed.lan().sent(0) - sent,
            cpu_s: sender.cpu_seconds() - cpu_s,
            wall_s: clock.now().as_secs_f64(),
            memory: sender.peak_memory().expect("it is still running"),
        }
    }

    /// What a running process has used since it was started, which is when `clock` was started.
    pub fn so_far(process: &Process, clock: Clock) -> Self {
        let (cpu_s, wall_s) = (process.cpu_seconds(), clock.now().as_secs_f64());
        let memory = process.peak_memory().expect("it is still running");
        Self { cpu_s, wall_s, bytes: 0, memory }
    }

    /// Measures a process that has just started until it exits, and checks that it succeeded. `bytes` is what it moves.
    pub fn until_exit(process: Process, bytes: u64) -> Self {
        let clock = Clock::start();
        let mut memory = 0;
        while process.is_running() {
            assert!(clock.now().as_secs_f64() < 200.0, "it hangs: {}", process.log());
            memory = process.peak_memory().unwrap_or(memory);
            sleep(Duration::from_millis(50));
        }
        let (cpu_s, wall_s) = (process.cpu_seconds(), clock.now().as_secs_f64());
        process.output();
        Self { cpu_s, wall_s, bytes, memory }
    }

    /// CPU seconds for each gigabyte.
    pub fn per_gb(self) -> f64 {
        self.cpu_s / self.bytes as f64 * 1e9
    }

    /// The mean CPU use, where 100 is one whole core.
    pub fn percent_of_core(self) -> f64 {
        self.cpu_s / self.wall_s * 100.0
    }

    /// The mean rate at which the bytes were moved.
    pub fn rate(self) -> BitRate {
        BitRate::of(self.bytes, Duration::from_secs_f64(self.wall_s))
    }
}

impl Display for RunCost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cost, rate, share) = (self.per_gb(), self.rate(), self.percent_of_core());
        write!(f, "{cost:5.2} CPU s/GB at {rate}, {share:.1}% of a core")
    }
}
