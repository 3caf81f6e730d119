//! A stage for the real Fuzzycast binaries: on loopback, or on a LAN of network namespaces.

mod browser;
mod cost;
mod http;
mod lan;
mod nginx;
mod parts;
pub mod players;
mod process;
mod sheet;
mod stage;
mod tools;

use std::time::Duration;

pub use browser::{Browser, key};
pub use cost::{Cost, check_growth};
pub use http::{Reply, metric};
pub use lan::Lan;
pub use nginx::nginx;
pub use parts::{Part, run_parts};
pub use process::{Finished, Process, binary, wrapped};
pub use sheet::Sheet;
pub use stage::Stage;
pub use tools::{installed, on_path};

/// How long anything may take before a test calls it hung. No test depends on being faster.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `check` gives something.
///
/// # Panics
/// After [`PATIENCE`], saying `what` did not happen.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    const STEP: Duration = Duration::from_millis(20);
    for _ in 0..PATIENCE.as_millis() / STEP.as_millis() {
        if let Some(found) = check() {
            return found;
        }
        std::thread::sleep(STEP);
    }
    panic!("gave up waiting for {what}");
}

/// Bytes that are no media format, and the same for the same seed.
pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
