//! What is on offer: admits titles within the rate cap, gives them groups, and lists them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use crossbeam_channel::Sender;
use fuzzycast_common::catalogue::{Listing, Part, Station};
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{Page, encode_catalogue};

use crate::air::{Airing, Announcer, Command, Reel};
use crate::groups::GroupPool;
use crate::journal::Journal;
use crate::library::{Index, Parity};
use crate::options::Network;
use crate::schedule::{MAX_TITLES, RATE_MARGIN};
use crate::scheme::{Recipe, TitlePlan};
use crate::state::State;

/// A title that is indexed and planned. One that needs leases sleeps until it has one, and then
/// holds no timeline, no mapping and no groups.
pub(crate) struct Entry {
    pub(crate) index: Arc<Index>,
    /// Under the name whose file it is read from. Files with the same bytes share an entry.
    pub(crate) listing: Listing,
    recipe: Recipe,
    parity: Option<Parity>,
    /// How often it has moved out of another sender's way.
    moves: u8,
    /// While nobody watches: on the wire, and at the least.
    wire_rate: BitRate,
    bound: BitRate,
    /// Until it goes on the air, if it needs no leases.
    plan: Option<TitlePlan>,
    /// While it is on the air.
    groups: Option<GroupBlock>,
}

impl Entry {
    pub(crate) fn new(
        name: String,
        index: Index,
        parity: Option<Parity>,
        plan: TitlePlan,
        part: Option<Box<Part>>,
    ) -> Self {
        let recipe = plan.recipe();
        let listing = Listing {
            id: index.id,
            name,
            media_type: index.media_type.clone(),
            layout: index.layout,
            duration: index.duration,
            interleaved: index.interleaved,
            scheme: plan.options().scheme(),
            wait: plan.wait(),
            pickup: plan.pickup(),
            buffer_bytes: plan.buffer_bytes(),
            part,
            layers: plan.layers().clone(),
            groups: None,
        };
        let plan = (!listing.pickup.leased).then_some(plan);
        let (wire_rate, bound) =
            plan.as_ref().map(|plan| (plan.wire_rate(), plan.bound())).unwrap_or_default();
        Self {
            index: Arc::new(index),
            listing,
            recipe,
            parity,
            moves: 0,
            wire_rate,
            bound,
            plan,
            groups: None,
        }
    }
}

pub(crate) struct Lineup {
    state: State,
    station: Station,
    network: Network,
    air: Sender<Command>,
    groups: GroupPool,
    /// A story's name stands for all its portions.
    names: BTreeMap<String, Vec<TitleId>>,
    entries: HashMap<TitleId, Entry>,
    revision: u32,
    /// The announced pages, as HTTP serves them.
    catalogue: Bytes,
}

impl Lineup {
    pub(crate) fn new(
        state: State,
        station: Station,
        network: Network,
        air: Sender<Command>,
    ) -> Self {
        let (names, entries, revision, catalogue) = Default::default();
        Self {
            state,
            station,
            groups: GroupPool::new(network.groups),
            network,
            air,
            names,
            entries,
            revision,
            catalogue,
        }
    }

    /// Each title's name, and its files in the state folder.
    pub(crate) fn caches(&self) -> Vec<(String, Arc<Index>, Option<Parity>)> {
        self.entries
            .values()
            .map(|entry| {
                (entry.listing.name.clone(), Arc::clone(&entry.index), entry.parity.clone())
            })
            .collect()
    }

    pub(crate) fn index(&self, id: TitleId) -> Option<Arc<Index>> {
        self.entries.get(&id).map(|entry| Arc::clone(&entry.index))
    }

    /// What it takes to plan a title, and whether it is on the air already.
    pub(crate) fn describe(&self, id: TitleId) -> Option<(Arc<Index>, Recipe, bool)> {
        self.entries
            .get(&id)
            .map(|entry| (Arc::clone(&entry.index), entry.recipe.clone(), entry.groups.is_some()))
    }

    /// The catalogue document, with a tag that changes when it does.
    pub(crate) fn catalogue(&self) -> (String, Bytes) {
        (format!("{}-{}", self.station.run, self.revision), self.catalogue.clone())
    }

    /// The names on offer.
    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    /// The mean rate on the wire while nobody watches.
    pub(crate) fn wire_rate(&self) -> BitRate {
        self.entries.values().map(|entry| entry.wire_rate).sum()
    }

    /// The least that any broadcast of the titles that need no leases could take.
    pub(crate) fn bound(&self) -> BitRate {
        self.entries.values().map(|entry| entry.bound).sum()
    }

    /// Whether the rate cap has room for these titles beside those on the air.
    pub(crate) fn check_room<'a>(
        &self,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> anyhow::Result<()> {
        let new = entries.filter(|entry| !self.entries.contains_key(&entry.index.id));
        let more: HashMap<_, _> = new.map(|entry| (entry.index.id, entry.wire_rate)).collect();
        let broadcast = (self.wire_rate() + more.into_values().sum()) * RATE_MARGIN;
        let needed = broadcast + Announcer::budget(self.network.max_rate.max(broadcast));
        ensure!(
            needed <= self.network.max_rate,
            "the library needs {needed}, over the --max-rate of {}; raise that, lengthen --wait, or use --scheme demand",
            self.network.max_rate
        );
        Ok(())
    }

    /// Offers a title, or all of a story. Viewers hear of it after [`Self::announce`].
    pub(crate) fn add(&mut self, name: &str, entries: Vec<Entry>) -> anyhow::Result<()> {
        let listed: usize = self.names.values().map(Vec::len).sum();
        ensure!(
            listed + entries.len() <= MAX_TITLES,
            "a sender takes {MAX_TITLES} titles at most; split the library"
        );
        if entries.iter().any(|entry| entry.plan.is_some()) {
            self.check_room(entries.iter())?;
        }
        for mut entry in entries {
            let id = entry.index.id;
            if !self.entries.contains_key(&id) {
                let groups = entry.plan.take().map(|plan| {
                    self.put_on_air(Arc::clone(&entry.index), entry.parity.clone(), plan)
                });
                entry.groups = groups.transpose().inspect_err(|_| _ = self.withdraw(name))?;
                entry.listing.groups = entry.groups;
                self.entries.insert(id, entry);
            }
            self.names.entry(name.into()).or_default().push(id);
        }
        Ok(())
    }

    fn put_on_air(
        &mut self,
        index: Arc<Index>,
        parity: Option<Parity>,
        plan: TitlePlan,
    ) -> anyhow::Result<GroupBlock> {
        let (id, frames, Network { interface, port, secrecy, .. }) =
            (index.id, index.layout.frame_count(), &self.network);
        let reel = Reel::open(
            index,
            Arc::clone(plan.carriage()),
            parity.as_ref(),
            secrecy.packets(&self.station, id),
        )?;
        // Viewers who hold leases tell a new run what they need. The others cannot.
        let journal = (!plan.options().needs_leases()).then(|| {
            let place = interface.socket_address(*port).to_string();
            let journal =
                Journal::new(self.state.path("calendar", &[&id.0, place.as_bytes()]), frames);
            let history = journal.recall();
            (journal, history)
        });
        let groups = self.take_groups(id, plan.channels())?;
        self.command(Command::Add(Box::new(Airing { plan, reel, groups, journal })))
            .map(|()| groups)
    }

    fn take_groups(&mut self, id: TitleId, count: u8) -> anyhow::Result<GroupBlock> {
        let seed = blake3::keyed_hash(self.station.key.as_bytes(), &id.0);
        Ok(self.groups.take(
            count,
            seed.as_bytes().first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes)),
        )?)
    }

    /// Notes another sender's groups. Where they collide, the sender that started later moves, but
    /// only a few times: a move costs its viewers a moment, and anyone can announce.
    pub(crate) fn handle_neighbour(&mut self, page: &Page) -> anyhow::Result<()> {
        const MAX_MOVES: u8 = 2;
        let other = page.station;
        let is_us = (other.key, other.address) == (self.station.key, self.station.address);
        let blocks = page.listings.iter().filter_map(|listing| listing.groups).filter(|_| !is_us);
        if blocks.filter(|block| self.groups.note_foreign(*block)).count() == 0 {
            return Ok(());
        }
        let yields = |entry: &Entry| {
            entry.moves < MAX_MOVES
                && (other.run < self.station.run || entry.listing.groups.is_none())
        };
        let in_the_way = |entry: &Entry| {
            entry.groups.filter(|groups| yields(entry) && self.groups.is_foreign(*groups))
        };
        let movers: Vec<_> =
            self.entries.iter().filter_map(|(id, entry)| Some((*id, in_the_way(entry)?))).collect();
        for &(id, old) in &movers {
            self.groups.give_back(old);
            let new = self.take_groups(id, old.count())?;
            self.command(Command::Move(id, new))?;
            self.entries.entry(id).and_modify(|entry| {
                (entry.groups, entry.moves) =
                    (Some(new), if new == old { MAX_MOVES } else { entry.moves + 1 });
                entry.listing.groups = entry.listing.groups.and(Some(new));
                let remedy =
                    if new == old { "there are no others; widen --groups" } else { "it has moved" };
                log::warn!("{} uses the groups of {}; {remedy}", other.address, entry.listing.name);
            });
        }
        if movers.is_empty() { Ok(()) } else { self.announce() }
    }

    /// The groups of a title that has a lease. If it sleeps, it goes on the air with `plan`.
    pub(crate) fn wake(
        &mut self,
        id: TitleId,
        plan: Option<TitlePlan>,
    ) -> anyhow::Result<GroupBlock> {
        let entry = self.entries.get(&id).context("the title has left the air")?;
        if let Some(groups) = entry.groups {
            return Ok(groups);
        }
        let groups = self.put_on_air(
            Arc::clone(&entry.index),
            entry.parity.clone(),
            plan.context("the title has just gone to sleep")?,
        )?;
        self.entries.entry(id).and_modify(|entry| entry.groups = Some(groups));
        Ok(groups)
    }

    /// Takes a title off the air until its next lease, if it is one that needs them.
    pub(crate) fn sleep(&mut self, id: TitleId) -> anyhow::Result<()> {
        let groups = self
            .entries
            .get_mut(&id)
            .filter(|entry| entry.listing.pickup.leased)
            .and_then(|entry| entry.groups.take());
        self.take_off_air(id, groups)
    }

    fn take_off_air(&mut self, id: TitleId, groups: Option<GroupBlock>) -> anyhow::Result<()> {
        let Some(groups) = groups else { return Ok(()) };
        self.groups.give_back(groups);
        self.command(Command::Remove(id))
    }

    /// Withdraws a name, and says whether it was on offer. If the title was read from that name's
    /// file it stops, and its other names are returned, to be added again from their own.
    pub(crate) fn withdraw(&mut self, name: &str) -> anyhow::Result<Option<Vec<String>>> {
        let Some(mut ids) = self.names.remove(name) else { return Ok(None) };
        ids.retain(|id| self.entries[id].listing.name == name);
        for id in &ids {
            let groups = self.entries.remove(id).and_then(|entry| entry.groups);
            self.take_off_air(*id, groups)?;
        }
        Ok(Some(
            self.names
                .extract_if(.., |_, others| ids.contains(&others[0]))
                .map(|(name, _)| name)
                .collect(),
        ))
    }

    /// Announces the load if it has changed by enough to be worth a new catalogue.
    pub(crate) fn set_load(&mut self, percent: u8) -> anyhow::Result<()> {
        if percent.abs_diff(self.station.load) < 10 {
            return Ok(());
        }
        self.station.load = percent;
        self.announce()
    }

    /// Replaces the announced catalogue with what is on offer now.
    pub(crate) fn announce(&mut self) -> anyhow::Result<()> {
        self.revision += 1;
        let listing = |(name, id): (&String, _)| Listing {
            name: name.clone(),
            ..self.entries[id].listing.clone()
        };
        let listings = self
            .names
            .iter()
            .flat_map(|(name, ids)| ids.iter().map(move |id| (name, id)))
            .map(listing)
            .collect();
        let announcer = Announcer::new(
            self.state.key(),
            &self.network.secrecy,
            self.station,
            self.revision,
            listings,
            Announcer::budget(self.wire_rate()),
        );
        self.catalogue = encode_catalogue(announcer.pages()).into();
        self.command(Command::Announce(announcer))
    }

    pub(crate) fn command(&self, command: Command) -> anyhow::Result<()> {
        self.air.send(command).map_err(|_| anyhow!("the socket thread has stopped"))
    }
}
