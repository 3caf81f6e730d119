//! Makes the catalogue of what is on offer, and hands it to the socket thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::wire::shards::ShardNumber;

use super::{Lineup, LineupEntry};
use crate::catalogue::{Catalogue, CatalogueParams, EncodedShard};
use crate::transmit::SocketCommand;

impl Lineup {
    pub(crate) fn is_announced(&self) -> bool {
        self.catalogue.is_some()
    }

    /// Announces the load, in percent of the rate cap, if it has moved by enough to be worth a new catalogue.
    pub(crate) fn set_load(&mut self, percent: u8) -> anyhow::Result<()> {
        if percent.abs_diff(self.station.load) < 10 {
            return Ok(());
        }
        self.station.load = percent;
        self.announce_again()
    }

    /// Whether the last catalogue said that part of the library was yet to come.
    pub(crate) fn is_provisional(&self) -> bool {
        self.catalogue.as_ref().is_some_and(|it| it.coverage.is_provisional)
    }

    /// Announces a change, unless nothing has been announced yet. A first catalogue that came too early would lack
    /// titles, and viewers from the previous run would take those to be withdrawn.
    pub(super) fn announce_again(&mut self) -> anyhow::Result<()> {
        if self.is_announced() { self.announce(self.is_provisional()) } else { Ok(()) }
    }

    /// Replaces the announced catalogue with what is on offer now.
    pub(crate) fn announce(&mut self, is_provisional: bool) -> anyhow::Result<()> {
        let empty = Arc::new(EncodedShard::new(&[]));
        let (revision, mut shards) = match &self.catalogue {
            Some(last) => (last.head.revision + 1, last.shards.clone()),
            None => (1, vec![empty; ShardNumber::COUNT]),
        };
        self.update_shards(&mut shards);
        let params = CatalogueParams {
            key: self.state.key().clone(),
            encryption: self.network.encryption.clone(),
            station: self.station,
            revision,
            broadcast: self.wire_rate(),
            is_provisional,
        };
        let catalogue = Arc::new(Catalogue::new(params, shards));
        self.catalogue = Some(Arc::clone(&catalogue));
        self.transmit.command(SocketCommand::Announce(catalogue))
    }

    /// Encodes again the shards that have changed, from the names on offer and the retired titles.
    fn update_shards(&mut self, shards: &mut [Arc<EncodedShard>]) {
        let numbers = std::mem::take(&mut self.names.changed);
        let listing = |name: &String, entry: &LineupEntry| Listing {
            name: name.clone(),
            retired: entry.retired_until.is_some(),
            groups: if entry.title.is_leased() { None } else { entry.groups },
            ..entry.title.listing.clone()
        };
        let named = |number| {
            let titles = self.names.in_shard(number);
            titles.map(|(name, id)| listing(name, &self.entries[id])).collect::<Vec<_>>()
        };
        let mut changed: BTreeMap<_, _> = numbers.into_iter().map(|it| (it, named(it))).collect();
        for entry in self.active_entries().filter(|entry| entry.retired_until.is_some()) {
            let name = &entry.title.listing.name;
            if let Some(listings) = changed.get_mut(&ShardNumber::of(name)) {
                listings.push(listing(name, entry));
            }
        }
        for (number, listings) in changed {
            shards[number.as_usize()] = Arc::new(EncodedShard::new(&listings));
        }
    }
}
