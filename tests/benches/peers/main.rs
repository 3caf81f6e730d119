//! What the real binaries cost, beside udpcast, UFTP, nginx and a bare send loop, in one run.
//!
//! `cargo bench --bench peers [-- PART...]`, as root. It makes networks of its own, and reaches no
//! other. docs/performance.md says what it needs, and has the figures.

mod calendar;
mod crowd;
mod fixtures;
mod generators;
mod leases;
mod library;
mod receiving;
mod sending;

use std::process::ExitCode;

use fuzzycast_tests::{BenchPart, bench_args, run_parts};

const PARTS: [BenchPart; 6] = [
    ("sending", sending::run),
    ("receiving", receiving::run),
    ("calendar", calendar::run),
    ("library", library::run),
    ("leases", leases::run),
    ("crowd", crowd::run),
];
const TOOLS: [&str; 8] =
    ["curl", "ip", "nginx", "taskset", "tcpdump", "udp-sender", "uftp", "unshare"];

fn main() -> ExitCode {
    let args = bench_args();
    if args.first().is_some_and(|arg| arg == generators::CHILD_FLAG) {
        generators::run_child(&args[1..]);
        return ExitCode::SUCCESS;
    }
    run_parts(&PARTS, &args, &TOOLS, "curl iproute2 nginx-light tcpdump udpcast uftp")
}
