//! Makes the catalogue of what is on offer, and hands it to the socket thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::wire::shards::ShardNumber;

use super::{Entry, Lineup};
use crate::catalogue::{Catalogue, Heading, Shard};
use crate::transmit::Command;

impl Lineup {
    /// The catalogue that was last announced.
    pub(crate) fn catalogue(&self) -> Option<Arc<Catalogue>> {
        self.catalogue.clone()
    }

    pub(crate) fn is_announced(&self) -> bool {
        self.catalogue.is_some()
    }

    /// Announces the load if it has changed by enough to be worth a new catalogue.
    pub(crate) fn set_load(&mut self, percent: u8) -> anyhow::Result<()> {
        if percent.abs_diff(self.station.load) < 10 {
            return Ok(());
        }
        self.station.load = percent;
        self.announce_again()
    }

    /// Whether the last catalogue said that part of the library was yet to come.
    pub(crate) fn is_provisional(&self) -> bool {
        self.is_provisional
    }

    /// Announces a change, unless nothing has been announced yet. Viewers of the last run would take a
    /// catalogue that lacks their titles to have withdrawn them.
    pub(super) fn announce_again(&mut self) -> anyhow::Result<()> {
        if self.is_announced() { self.announce(self.is_provisional) } else { Ok(()) }
    }

    /// Replaces the announced catalogue with what is on offer now.
    pub(crate) fn announce(&mut self, is_provisional: bool) -> anyhow::Result<()> {
        self.is_provisional = is_provisional;
        self.list_changed_shards();
        self.revision += 1;
        let heading = Heading {
            key: self.state.key().clone(),
            encryption: self.network.encryption.clone(),
            station: self.station,
            revision: self.revision,
            broadcast: self.wire_rate(),
            is_provisional,
        };
        let catalogue = Arc::new(Catalogue::new(heading, self.shards.clone()));
        self.catalogue = Some(Arc::clone(&catalogue));
        self.transmit.command(Command::Announce(catalogue))
    }

    fn list_changed_shards(&mut self) {
        let listing = |name: &String, entry: &Entry| Listing {
            name: name.clone(),
            retired: entry.retired_until.is_some(),
            groups: entry.groups.filter(|_| !entry.title.listing.pickup.leased),
            ..entry.title.listing.clone()
        };
        let named = |number| {
            let names = self.names.in_shard(number).iter();
            let titles = names.flat_map(|(name, ids)| ids.iter().map(move |id| (name, id)));
            titles.map(|(name, id)| listing(name, &self.entries[id])).collect::<Vec<_>>()
        };
        let mut changed: BTreeMap<_, _> = self.names.changed().map(|it| (it, named(it))).collect();
        for entry in self.active_entries().filter(|entry| entry.retired_until.is_some()) {
            let name = &entry.title.listing.name;
            if let Some(listings) = changed.get_mut(&ShardNumber::of(name)) {
                listings.push(listing(name, entry));
            }
        }
        for (number, listings) in changed {
            self.shards[number.as_usize()] = Arc::new(Shard::new(&listings));
        }
        self.names.forget_changes();
    }
}
