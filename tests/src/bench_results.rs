//! Prints a benchmark's figures, and counts the targets that it meets and misses.

use std::fmt::Display;
use std::process::ExitCode;

/// The numbers of targets met and missed so far. Figures are printed as they come.
#[derive(Default)]
pub struct BenchResults {
    met: usize,
    missed: usize,
}

impl BenchResults {
    /// Prints a figure that has no target.
    pub fn note(&self, what: &str, figure: impl Display) {
        println!("  {what:<58} {figure}");
    }

    /// Prints a figure with its target, and counts whether the target was `met`.
    pub fn check(&mut self, what: &str, figure: impl Display, target: &str, met: bool) {
        self.count(met);
        let verdict = if met { "met" } else { "MISSED" };
        self.note(what, format_args!("{figure}  [{target}: {verdict}]"));
    }

    /// Prints and checks a count whose target is zero.
    pub fn expect_none(&mut self, what: &str, count: f64) {
        self.check(what, count, "none", count == 0.0);
    }

    /// Counts a target whose figure the caller prints.
    pub fn count(&mut self, met: bool) {
        if met { self.met += 1 } else { self.missed += 1 }
    }

    /// Prints the counts. The benchmark fails if it missed a target.
    pub fn finish(self) -> ExitCode {
        println!("\n{} targets met, {} missed", self.met, self.missed);
        if self.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
