//! Runs the real Fuzzycast binaries for tests and benchmarks: on loopback, or on a LAN of network namespaces.
//!
//! Start with [`TestBed`].

mod bench_parts;
mod bench_results;
mod browser;
mod cost;
mod find_program;
pub mod http;
mod lan;
mod nginx;
pub mod players;
mod process;
mod test_bed;

use std::thread;
use std::time::Duration;

pub use bench_parts::{BenchPart, bench_args, has_tools, run_parts};
pub use bench_results::BenchResults;
pub use browser::{Browser, key};
pub use cost::{RunCost, check_growth};
pub use find_program::installed;
pub use http::HttpReply;
pub use lan::Lan;
pub use nginx::nginx;
pub use process::{Finished, Process, binary, with_program, wrapped};
pub use test_bed::TestBed;

/// How long anything may take before a test treats it as hung. No test relies on this to check speed.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(90);

/// Polls `check` until it returns a value. After [`HANG_TIMEOUT`], panics saying that `what` did not happen.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    const STEP: Duration = Duration::from_millis(20);
    for _ in 0..HANG_TIMEOUT.as_millis() / STEP.as_millis() {
        if let Some(found) = check() {
            return found;
        }
        thread::sleep(STEP);
    }
    panic!("gave up waiting for {what}");
}

/// Like [`eventually`], for a condition with no value.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()));
}

/// Runs `test` on every case at once, each in a thread of its own. Panics if any of them does.
pub fn in_parallel<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    let test = &test;
    thread::scope(|threads| {
        for case in cases {
            threads.spawn(move || test(case));
        }
    });
}

/// Like `assert_eq!` on bytes, but prints only their lengths.
#[track_caller]
pub fn assert_same(received: &[u8], original: &[u8]) {
    let (got, expected) = (received.len(), original.len());
    assert!(received == original, "{got} bytes differ from the original {expected}");
}

/// Random bytes, which are in no media format. The same seed gives the same bytes.
pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
