//! Runs the parts of a benchmark that its command line names.

use std::process::ExitCode;

use crate::find_program::on_path;
use crate::{BenchResults, binary};

/// A part of a benchmark: its name on the command line, and the function that runs it.
pub type BenchPart = (&'static str, fn(&mut BenchResults));

/// A benchmark's arguments, without the `--bench` that Cargo adds.
pub fn bench_args() -> Vec<String> {
    std::env::args().skip(1).filter(|arg| arg != "--bench").collect()
}

/// Whether all of `tools` are on `PATH`. If not, tells the user to install the Debian `packages`.
pub fn has_tools(tools: &[&str], packages: &str) -> bool {
    let Some(missing) = tools.iter().find(|tool| on_path(tool).is_none()) else { return true };
    eprintln!("{missing} is missing; as root: apt-get install {packages}");
    false
}

/// Runs the parts that are `chosen`, or all if none is. `tools` and `packages` are for [`has_tools`].
pub fn run_parts(
    parts: &[BenchPart],
    chosen: &[String],
    tools: &[&str],
    packages: &str,
) -> ExitCode {
    let names: Vec<_> = parts.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = chosen.iter().find(|it| !names.contains(&it.as_str())) {
        eprintln!("no part is called {unknown}; there are {names:?}");
        return ExitCode::from(2);
    }
    if !has_tools(tools, packages) {
        return ExitCode::FAILURE;
    }
    // Build the programs now, so that the build does not count towards the first figure.
    binary("fuzzycast");
    let mut results = BenchResults::default();
    for (name, run) in parts {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            println!("\n{name}");
            run(&mut results);
        }
    }
    results.finish()
}
