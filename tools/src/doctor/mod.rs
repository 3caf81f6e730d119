//! `fuzzycast doctor`: gathers [`Facts`](facts::Facts) from this host and the network, and then
//! judges them with no further I/O.

mod facts;
mod host;
mod judge;
mod obstacle;
mod probe;
#[cfg(test)]
mod tests;
mod vigil;

use std::time::Duration;

use anyhow::ensure;
use fuzzycast_common::program::print;
use fuzzycast_common::text::{plural, table};
use fuzzycast_common::units::parse_duration;
use fuzzycast_receiver::NetworkOptions;
use judge::Verdict;

/// Says why multicast is not arriving here, and what to do about it
#[derive(Debug, clap::Args)]
pub(crate) struct Doctor {
    /// Keep listening this long; 5m catches a switch that forgets its members
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    watch_for: Option<Duration>,
    #[command(flatten)]
    network: NetworkOptions,
}

impl Doctor {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let findings = judge::judge(&probe::gather(&self.network, self.watch_for)?);
        let faults = findings.iter().filter(|it| it.verdict == Verdict::Fault).count();
        let row = |it: judge::Finding| [it.verdict.word().into(), it.check.into(), it.words];
        print(&table(findings.into_iter().map(row)))?;
        ensure!(faults == 0, "{} found", plural(faults, "fault"));
        Ok(())
    }
}
