//! The `list` command.

use std::collections::BTreeSet;

use anyhow::bail;
use fuzzycast_common::program::print;
use fuzzycast_common::text::table;
use fuzzycast_common::units::{ByteSize, PlayTime};

use crate::catalogue::{Contact, Gap, Offer};
use crate::options::{NetworkOptions, Options};
use crate::receiver::Receiver;

/// Shows the titles on offer
#[derive(Debug, clap::Args)]
pub(super) struct ListArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: NetworkOptions,
}

impl ListArgs {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let receiver = Receiver::start(Options::new(self.network, None))?;
        let (offers, gap) = receiver.offers_and_gap()?;
        Self::print(self.json, &receiver, &offers)?;
        match gap {
            Some(gap @ Gap::OnlyLeased { .. }) => log::warn!("this list is partial: {gap}"),
            Some(gap) => bail!("this list is partial: {gap}"),
            None => {}
        }
        Ok(())
    }

    fn print(json: bool, receiver: &Receiver, offers: &[Offer]) -> anyhow::Result<()> {
        if json {
            let titles: Vec<_> = offers.iter().map(Offer::to_json).collect();
            return Ok(print(&(serde_json::to_string_pretty(&titles)? + "\n"))?);
        }
        let heading = ["NAME", "LENGTH", "SIZE", "SCHEME", "WAIT", "ID"].map(String::from);
        let row = |offer @ Offer { listing, .. }: &Offer| {
            let (size, duration) = offer.usual_extent();
            [
                listing.name.clone(),
                PlayTime::from(duration).to_string(),
                ByteSize(size).to_string(),
                listing.scheme.to_string(),
                format!("{}s", listing.wait.as_secs_f64()),
                format!("{:.8}", listing.id),
            ]
        };
        let mut text = table([heading].into_iter().chain(offers.iter().map(row)));
        let line =
            |it: &Contact| format!("sender {}, key {}\n", it.station.address, it.station.key);
        let senders: BTreeSet<_> = receiver.contacts().iter().map(line).collect();
        text.push('\n');
        text.extend(senders);
        Ok(print(&text)?)
    }
}
