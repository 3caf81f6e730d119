//! What the real binaries cost, beside udpcast, UFTP, nginx and a bare send loop, in one run.
//!
//! `cargo bench --bench peers [-- PART...]`, as root. It makes networks of its own, and reaches no
//! other. docs/performance.md says what it needs, and has the figures.

mod calendar;
mod crowd;
mod gauge;
mod leases;
mod library;
mod receiving;
mod roles;
mod sending;

use std::process::ExitCode;

use fuzzycast_tests::{Sheet, on_path};

type Part = fn(&mut Sheet);

const PARTS: [(&str, Part); 6] = [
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
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if args.first().is_some_and(|arg| arg == roles::FLAG) {
        roles::play(&args[1..]);
        return ExitCode::SUCCESS;
    }
    if let Some(unknown) = args.iter().find(|arg| PARTS.iter().all(|(name, _)| name != arg)) {
        eprintln!("no part is called {unknown}; there are {:?}", PARTS.map(|(name, _)| name));
        return ExitCode::from(2);
    }
    if let Some(tool) = TOOLS.into_iter().find(|tool| on_path(tool).is_none()) {
        eprintln!(
            "{tool} is missing; as root: apt-get install curl iproute2 nginx-light tcpdump udpcast uftp"
        );
        return ExitCode::FAILURE;
    }
    // This builds the programs, which must not count towards the first figure.
    fuzzycast_tests::binary("fuzzycast");
    let mut sheet = Sheet::default();
    for (name, run) in PARTS {
        if args.is_empty() || args.iter().any(|arg| arg == name) {
            println!("\n{name}");
            run(&mut sheet);
        }
    }
    sheet.finish()
}
