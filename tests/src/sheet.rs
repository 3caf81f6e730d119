//! A benchmark's figures, and the count of its targets.

use std::fmt::Display;
use std::process::ExitCode;

/// Prints figures as they come, and counts the targets met and missed.
#[derive(Default)]
pub struct Sheet {
    met: usize,
    missed: usize,
}

impl Sheet {
    /// A figure that has no target.
    pub fn note(&self, what: &str, figure: impl Display) {
        println!("  {what:<58} {figure}");
    }

    /// A figure that has a target.
    pub fn check(&mut self, what: &str, figure: impl Display, target: &str, met: bool) {
        self.count(met);
        self.note(
            what,
            format_args!("{figure}  [{target}: {}]", if met { "met" } else { "MISSED" }),
        );
    }

    /// A count whose target is zero.
    pub fn expect_none(&mut self, what: &str, count: f64) {
        self.check(what, count, "none", count == 0.0);
    }

    /// Counts a target whose figure the caller prints.
    pub fn count(&mut self, met: bool) {
        *(if met { &mut self.met } else { &mut self.missed }) += 1;
    }

    /// Prints the counts. The benchmark fails if it missed a target.
    pub fn finish(self) -> ExitCode {
        println!("\n{} targets met, {} missed", self.met, self.missed);
        if self.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
