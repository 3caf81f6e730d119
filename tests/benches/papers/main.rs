//! Measures every figure of docs/papers.md with the real `fuzzycast`, and draws docs/plots.
//!
//! `cargo bench --bench papers -- [--traces DIR] [NAME...]`

mod chart;
mod flow;
mod fuzzycast;
mod runner;
mod skimming;
mod smoothing;
mod stories;

use std::process::ExitCode;

use fuzzycast_tests::bench_args;
use runner::Runner;

/// A paper's name on the command line, and the function that measures its results.
type Paper = (&'static str, fn(&mut Runner));

const PAPERS: [Paper; 5] = [
    ("fuzzycast", fuzzycast::measure),
    ("skimming", skimming::measure),
    ("stories", stories::measure),
    ("flow", flow::measure),
    ("smoothing", smoothing::measure),
];

fn main() -> ExitCode {
    let Err(why) = run() else { return ExitCode::SUCCESS };
    let names = PAPERS.map(|(name, _)| name).join("|");
    eprintln!("error: {why}\nusage: cargo bench --bench papers -- [--traces DIR] [{names}]...");
    ExitCode::FAILURE
}

fn run() -> Result<(), String> {
    let mut traces = None;
    let mut papers = Vec::new();
    let mut arguments = bench_args().into_iter();
    while let Some(argument) = arguments.next() {
        match PAPERS.iter().find(|(name, _)| *name == argument) {
            Some(paper) => papers.push(*paper),
            None if argument == "--traces" => {
                traces = Some(arguments.next().ok_or("--traces needs a folder")?);
            }
            None => return Err(format!("no paper is called {argument}")),
        }
    }
    let mut runner = Runner::new(traces.as_deref())?;
    for (name, measure) in if papers.is_empty() { &PAPERS[..] } else { &papers } {
        println!("\n# {name}");
        measure(&mut runner);
    }
    for result in runner.left_out {
        println!("LEFT OUT, for want of --traces: {result}");
    }
    Ok(())
}
