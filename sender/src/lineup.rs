//! What is on the air: admits titles within the rate cap, gives them groups, and lists them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use crossbeam_channel::Sender;
use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::keys::SigningKey;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::encode_catalogue;

use crate::air::{Announcer, Command, Reel};
use crate::groups::GroupPool;
use crate::http::Governor;
use crate::library::Index;
use crate::options::Network;
use crate::schedule::{MAX_TITLES, RATE_MARGIN};
use crate::scheme::TitlePlan;

/// Files with the same bytes are one broadcast under several names.
struct Broadcast {
    index: Arc<Index>,
    /// Under the name whose file it is read from.
    listing: Listing,
    wire_rate: BitRate,
    bound: BitRate,
}

pub(crate) struct Lineup {
    key: SigningKey,
    station: Station,
    max_rate: BitRate,
    air: Sender<Command>,
    groups: GroupPool,
    names: BTreeMap<String, TitleId>,
    broadcasts: HashMap<TitleId, Broadcast>,
    revision: u32,
    /// The announced pages, as HTTP serves them.
    catalogue: Bytes,
    governor: Arc<Governor>,
}

impl Lineup {
    pub(crate) fn new(
        key: SigningKey,
        station: Station,
        network: &Network,
        air: Sender<Command>,
    ) -> Self {
        let (names, broadcasts, revision, catalogue) = Default::default();
        let (max_rate, groups, governor) =
            (network.max_rate, GroupPool::new(network.groups), Arc::new(Governor::new()));
        Self {
            key,
            station,
            max_rate,
            air,
            groups,
            names,
            broadcasts,
            revision,
            catalogue,
            governor,
        }
    }

    pub(crate) fn index(&self, id: TitleId) -> Option<Arc<Index>> {
        self.broadcasts.get(&id).map(|broadcast| Arc::clone(&broadcast.index))
    }

    /// The catalogue document, with a tag that changes when it does.
    pub(crate) fn catalogue(&self) -> (String, Bytes) {
        (format!("{}-{}", self.station.run, self.revision), self.catalogue.clone())
    }

    /// What holds unicast to the rate that the broadcast leaves.
    pub(crate) fn governor(&self) -> Arc<Governor> {
        Arc::clone(&self.governor)
    }

    /// The names on the air.
    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    /// The mean rate on the wire while nobody watches.
    pub(crate) fn wire_rate(&self) -> BitRate {
        self.broadcasts.values().map(|broadcast| broadcast.wire_rate).sum()
    }

    /// The least that any broadcast of these titles could need.
    pub(crate) fn bound(&self) -> BitRate {
        self.broadcasts.values().map(|broadcast| broadcast.bound).sum()
    }

    /// Whether the rate cap has room for these titles beside those on the air.
    pub(crate) fn check_room<'a>(
        &self,
        titles: impl IntoIterator<Item = (TitleId, &'a TitlePlan)>,
    ) -> anyhow::Result<()> {
        let new: HashMap<_, _> =
            titles.into_iter().filter(|(id, _)| !self.broadcasts.contains_key(id)).collect();
        let more = new.values().map(|plan| plan.wire_rate(self.station.packet_size)).sum();
        let broadcast = (self.wire_rate() + more) * RATE_MARGIN;
        let needed = broadcast + Announcer::budget(self.max_rate.max(broadcast));
        ensure!(
            needed <= self.max_rate,
            "the library needs {needed}, over the --max-rate of {}; raise that, lengthen --wait, or send fewer titles",
            self.max_rate
        );
        Ok(())
    }

    /// Puts a title on the air. Viewers hear of it after [`Self::announce`].
    pub(crate) fn add(
        &mut self,
        name: String,
        index: Index,
        plan: TitlePlan,
    ) -> anyhow::Result<()> {
        ensure!(
            self.len() < MAX_TITLES,
            "a sender takes {MAX_TITLES} titles at most; split the library"
        );
        let id = index.id;
        if !self.broadcasts.contains_key(&id) {
            self.check_room([(id, &plan)])?;
            let index = Arc::new(index);
            let reel = Reel::open(Arc::clone(&index))?;
            let seed = blake3::keyed_hash(self.station.key.as_bytes(), &id.0);
            let seed = seed.as_bytes().first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes));
            let listing = Listing {
                id,
                name: name.clone(),
                media_type: index.media_type.clone(),
                layout: index.layout,
                duration: index.duration,
                interleaved: index.interleaved,
                scheme: plan.options().scheme,
                wait: plan.options().wait,
                layers: plan.layers().clone(),
                groups: self.groups.take(plan.layers().count(), seed)?,
            };
            let (wire_rate, bound) = (plan.wire_rate(self.station.packet_size), plan.bound());
            self.command(Command::Add(plan, reel, listing.groups))?;
            self.broadcasts.insert(id, Broadcast { index, listing, wire_rate, bound });
        }
        self.names.insert(name, id);
        Ok(())
    }

    /// Takes a name off the air, and says whether it was on. If the broadcast was read from that
    /// name's file it stops, and its other names are returned, to be added again from their own.
    pub(crate) fn withdraw(&mut self, name: &str) -> anyhow::Result<Option<Vec<String>>> {
        let Some(id) = self.names.remove(name) else { return Ok(None) };
        if self.broadcasts[&id].listing.name != name {
            return Ok(Some(Vec::new()));
        }
        if let Some(broadcast) = self.broadcasts.remove(&id) {
            self.groups.give_back(broadcast.listing.groups);
        }
        self.command(Command::Remove(id))?;
        let orphans: Vec<_> = self
            .names
            .iter()
            .filter(|(_, other)| **other == id)
            .map(|(name, _)| name.clone())
            .collect();
        self.names.retain(|_, other| *other != id);
        Ok(Some(orphans))
    }

    /// Replaces the announced catalogue with what is on the air now.
    pub(crate) fn announce(&mut self) -> anyhow::Result<()> {
        self.revision += 1;
        let listing = |(name, id): (&String, _)| Listing {
            name: name.clone(),
            ..self.broadcasts[id].listing.clone()
        };
        let listings = self.names.iter().map(listing).collect();
        let budget = Announcer::budget(self.wire_rate());
        let announcer = Announcer::new(&self.key, self.station, self.revision, listings, budget);
        self.catalogue = encode_catalogue(announcer.pages()).into();
        self.governor.set_rate(self.max_rate - self.wire_rate() - budget);
        self.command(Command::Announce(announcer))
    }

    fn command(&self, command: Command) -> anyhow::Result<()> {
        self.air.send(command).map_err(|_| anyhow!("the socket thread has stopped"))
    }
}
