//! Measures every figure of docs/papers.md with the real `fuzzycast`, and draws docs/plots.
//!
//! `cargo bench --bench papers -- [--traces DIR] [NAME...]`

mod chart;
mod flow;
mod fuzzycast;
mod lab;
mod skimming;
mod smoothing;
mod stories;

use std::process::ExitCode;

use lab::Lab;

type Paper = (&'static str, fn(&mut Lab));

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
    let (mut traces, mut papers) = (None, Vec::new());
    // Cargo adds `--bench`.
    let mut arguments = std::env::args().skip(1).filter(|it| it != "--bench");
    while let Some(argument) = arguments.next() {
        match PAPERS.iter().find(|(name, _)| *name == argument) {
            Some(paper) => papers.push(*paper),
            None if argument == "--traces" => {
                traces = Some(arguments.next().ok_or("--traces needs a folder")?);
            }
            None => return Err(format!("no paper is called {argument}")),
        }
    }
    let mut lab = Lab::new(traces.as_deref())?;
    for (name, measure) in if papers.is_empty() { &PAPERS[..] } else { &papers } {
        println!("\n# {name}");
        measure(&mut lab);
    }
    for result in lab.left_out() {
        println!("LEFT OUT, for want of --traces: {result}");
    }
    Ok(())
}
