//! The real binaries with a campus's library: 50,000 titles, files that change, and hosts that move.
//!
//! `cargo bench --bench library [-- PART...]`, as root. It makes networks of its own, and reaches no
//! other. `soak` runs only when it is named. These environment variables change the trial:
//!
//! | Variable | Default | Meaning |
//! |---|---|---|
//! | `TITLES` | 50000 | The size of the library in `scale` and `churn` |
//! | `LARGE_GB` | 40 | The size of the file that is indexed in `churn` |
//! | `SOAK_MINUTES` | 30 | The length of `soak`; 5 at least |
//! | `SOAK_SEED` | 1 | The seed of its random choices |

mod addresses;
mod churn;
mod lectures;
mod scale;
mod soak;
mod timing;

use std::process::ExitCode;

use fuzzycast_tests::{BenchPart, bench_args, run_parts};

const PARTS: [BenchPart; 4] = [
    ("scale", scale::run),
    ("churn", churn::run),
    ("addresses", addresses::run),
    ("soak", soak::run),
];
const TOOLS: [&str; 7] = ["bindfs", "curl", "ffmpeg", "ip", "nft", "prlimit", "unshare"];

fn main() -> ExitCode {
    let mut chosen = bench_args();
    if chosen.is_empty() {
        chosen.extend(PARTS.iter().map(|(name, _)| name.to_string()).filter(|it| it != "soak"));
    }
    run_parts(&PARTS, &chosen, &TOOLS, "bindfs curl ffmpeg iproute2 nftables util-linux")
}

/// The number in the environment variable `name`, or `default` if it is not set.
fn setting(name: &str, default: u64) -> u64 {
    let parse = |it: String| it.parse().unwrap_or_else(|_| panic!("{name} must be a whole number"));
    std::env::var(name).map_or(default, parse)
}
