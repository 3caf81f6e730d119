//! `fuzzycast doctor`: gathers facts from this host and the network, and then checks them with no further I/O.

mod checks;
mod facts;
mod finding;
mod host;
mod probe;
mod querier;
mod root_cause;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::ensure;
use finding::Diagnosis;
use fuzzycast_common::program::print;
use fuzzycast_common::text::{plural, table};
use fuzzycast_common::units::parse_duration;
use fuzzycast_receiver::NetworkOptions;

/// Says why multicast is not arriving here, and what to do about it
#[derive(Debug, clap::Args)]
pub(crate) struct DoctorArgs {
    /// Keep listening this long; 5m catches a switch that forgets its members
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    watch_for: Option<Duration>,
    #[command(flatten)]
    network: NetworkOptions,
}

impl DoctorArgs {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let findings = checks::run(&probe::gather(&self.network, self.watch_for)?);
        print(&table(findings.iter().map(|finding| finding.row().map(String::from))))?;
        let faults =
            findings.iter().filter(|it| matches!(it.diagnosis, Diagnosis::Fault(_))).count();
        ensure!(faults == 0, "{} found", plural(faults, "fault"));
        Ok(())
    }
}
