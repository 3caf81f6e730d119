//! Runs the parts of a benchmark that its command line names.

use std::process::ExitCode;

use crate::{Sheet, binary, on_path};

/// A part of a benchmark, and its name.
pub type Part = (&'static str, fn(&mut Sheet));

/// Runs the parts that are `chosen`, or all if none is. It first looks for `tools`, which come in those
/// Debian `packages`.
pub fn run_parts(parts: &[Part], chosen: &[String], tools: &[&str], packages: &str) -> ExitCode {
    let names: Vec<_> = parts.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = chosen.iter().find(|it| !names.contains(&it.as_str())) {
        eprintln!("no part is called {unknown}; there are {names:?}");
        return ExitCode::from(2);
    }
    if let Some(tool) = tools.iter().find(|tool| on_path(tool).is_none()) {
        eprintln!("{tool} is missing; as root: apt-get install {packages}");
        return ExitCode::FAILURE;
    }
    // This builds the programs, which must not count towards the first figure.
    binary("fuzzycast");
    let mut sheet = Sheet::default();
    for (name, run) in parts {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            println!("\n{name}");
            run(&mut sheet);
        }
    }
    sheet.finish()
}
