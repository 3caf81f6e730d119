//! What is on offer: admits titles within the rate cap, puts them on the air, and lists them.

mod airing;
mod groups;
pub(crate) mod neighbours;
pub(crate) mod prepare;
mod retirement;
mod title;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;
use bytes::Bytes;
use fuzzycast_common::catalogue::{Listing, Station};
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::encode_catalogue;
use groups::GroupPool;
use prepare::Prepared;
pub(crate) use title::Title;

use crate::air::{Air, Announcer, Command};
use crate::config::Network;
use crate::schedule::{MAX_TITLES, RATE_MARGIN};
use crate::state::State;

/// Files with the same bytes share one.
struct Entry {
    title: Arc<Title>,
    /// While it is on the air.
    groups: Option<GroupBlock>,
    /// How often it has moved out of another sender's way.
    moves: u8,
    /// Whether it has ever had a second name.
    is_shared: bool,
    /// If it has left the library: until when it stays for its viewers.
    retired_until: Option<Moment>,
}

/// The titles that are always on the air need more than the rate cap.
#[derive(Debug, thiserror::Error)]
#[error(
    "the library needs {needed}, over the --max-rate of {max_rate}; raise that, lengthen --wait, or use --scheme demand"
)]
pub(crate) struct NoRoom {
    needed: BitRate,
    max_rate: BitRate,
}

impl NoRoom {
    /// Fails unless a broadcast at this rate on the wire fits, with its margin and its announcements.
    pub(crate) fn check(wire_rate: BitRate, max_rate: BitRate) -> Result<(), Self> {
        let broadcast = wire_rate * RATE_MARGIN;
        let needed = broadcast + Announcer::budget(max_rate.max(broadcast));
        if wire_rate == BitRate::ZERO || needed <= max_rate {
            Ok(())
        } else {
            Err(Self { needed, max_rate })
        }
    }
}

pub(crate) struct Lineup {
    state: State,
    station: Station,
    network: Network,
    pub(crate) air: Air,
    groups: GroupPool,
    /// A story's name stands for all its portions. Retired titles have none.
    names: BTreeMap<String, Vec<TitleId>>,
    /// The listings that those names come to.
    listed: usize,
    entries: HashMap<TitleId, Entry>,
    /// The sum of the entries' rates, in whole bits a second so that it comes back to zero.
    wire_bps: u64,
    revision: u32,
    /// The announced pages, as HTTP serves them.
    catalogue: Bytes,
}

impl Lineup {
    pub(crate) fn new(state: State, station: Station, network: Network, air: Air) -> Self {
        let (names, listed, entries, wire_bps, revision, catalogue) = Default::default();
        let groups = GroupPool::new(network.groups);
        Self {
            state,
            station,
            network,
            air,
            groups,
            names,
            listed,
            entries,
            wire_bps,
            revision,
            catalogue,
        }
    }

    pub(crate) fn title(&self, id: TitleId) -> Option<Arc<Title>> {
        self.entries.get(&id).map(|entry| Arc::clone(&entry.title))
    }

    /// Every title, and whether it is retired.
    pub(crate) fn titles(&self) -> Vec<(Arc<Title>, bool)> {
        let title = |entry: &Entry| (Arc::clone(&entry.title), entry.retired_until.is_some());
        self.entries.values().map(title).collect()
    }

    /// The catalogue document, with a tag that changes when it does.
    pub(crate) fn catalogue(&self) -> (String, Bytes) {
        (format!("{}-{}", self.station.run, self.revision), self.catalogue.clone())
    }

    /// How many names are on offer, apart from subtitles.
    pub(crate) fn len(&self) -> usize {
        self.names
            .values()
            .filter(|ids| !self.entries[&ids[0]].title.listing.is_subtitles())
            .count()
    }

    /// The mean rate on the wire while nobody watches.
    pub(crate) fn wire_rate(&self) -> BitRate {
        BitRate::from_bps(self.wire_bps as f64)
    }

    /// The least that any broadcast of the titles that need no leases could take.
    pub(crate) fn bound(&self) -> BitRate {
        self.entries.values().map(|entry| entry.title.bound).sum()
    }

    /// Whether the rate cap has room for these titles beside those on the air.
    fn check_room<'a>(&self, titles: impl Iterator<Item = &'a Prepared>) -> Result<(), NoRoom> {
        let rates: HashMap<_, _> =
            titles.map(|it| (it.title.listing.id, it.title.wire_rate)).collect();
        let after = |sum: BitRate, (id, rate)| match self.entries.get(&id) {
            None => sum + rate,
            Some(old) if old.retired_until.is_some() => sum + rate - old.title.wire_rate,
            Some(_) => sum,
        };
        NoRoom::check(rates.into_iter().fold(self.wire_rate(), after), self.network.max_rate)
    }

    /// Offers a title, or all of a story. Viewers hear of it after [`Self::announce`]. One with the
    /// same bytes as a retired title takes its place, and its viewers.
    pub(crate) fn add(&mut self, name: &str, titles: Vec<Prepared>) -> anyhow::Result<()> {
        ensure!(
            self.listed + titles.len() <= MAX_TITLES,
            "a sender takes {MAX_TITLES} titles at most; split the library"
        );
        self.check_room(titles.iter())?;
        for Prepared { title, plan } in titles {
            let id = title.listing.id;
            if self.entries.get(&id).is_some_and(|entry| entry.retired_until.is_some()) {
                self.remove(id)?;
            }
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.is_shared = true;
            } else {
                let title = Arc::new(title);
                let groups = plan.map(|plan| self.put_on_air(&title, plan)).transpose();
                let groups = groups.inspect_err(|_| _ = self.withdraw(name, None))?;
                self.wire_bps += title.wire_rate.bps() as u64;
                self.entries.insert(
                    id,
                    Entry { title, groups, moves: 0, is_shared: false, retired_until: None },
                );
            }
            self.names.entry(name.into()).or_default().push(id);
            self.listed += 1;
        }
        Ok(())
    }

    /// If a name is on offer as just these titles, from these paths and mounts, they carry on and learn what is now known
    /// of their files. Otherwise the titles are handed back.
    pub(crate) fn refresh(&self, name: &str, titles: Vec<Prepared>) -> Result<(), Vec<Prepared>> {
        let ids = self.names.get(name).map_or(&[][..], Vec::as_slice);
        let old = || ids.iter().map(|id| &self.entries[id].title);
        let is_same = |(old, new): (&Arc<Title>, &Prepared)| {
            let (is_own, new) = (old.listing.name == name, &new.title);
            old.listing.id == new.listing.id
                && (!is_own
                    || (old.listing == new.listing
                        && old.index.path == new.index.path
                        && Arc::ptr_eq(&old.index.mount, &new.index.mount)))
        };
        if ids.len() != titles.len() || !old().zip(&titles).all(is_same) {
            return Err(titles);
        }
        for (old, new) in old().zip(titles).filter(|(old, _)| old.listing.name == name) {
            old.index.adopt(new.title.index);
        }
        Ok(())
    }

    /// Every file that its titles read or write.
    pub(crate) fn paths(&self) -> HashSet<PathBuf> {
        let mut paths = HashSet::new();
        for (id, Entry { title, .. }) in &self.entries {
            paths.extend(title.index.paths());
            paths.extend((!title.listing.pickup.leased).then(|| self.journal_path(*id)));
        }
        paths
    }

    /// Closes the files of films that are not on the air, and have had no viewer or read since the last call.
    /// Those of a retired one could not be opened again.
    pub(crate) fn close_idle(&self, now: Moment) {
        for Entry { title, groups, retired_until, .. } in self.entries.values() {
            let is_kept =
                groups.is_some() || retired_until.is_some() || title.listing.part.is_some();
            if !is_kept && title.audience.is_empty(now) {
                title.index.close_if_idle();
            }
        }
    }

    fn remove(&mut self, id: TitleId) -> anyhow::Result<()> {
        let Some(entry) = self.entries.remove(&id) else { return Ok(()) };
        self.wire_bps -= entry.title.wire_rate.bps() as u64;
        self.take_off_air(id, entry.groups)
    }

    /// Announces the load if it has changed by enough to be worth a new catalogue.
    pub(crate) fn set_load(&mut self, percent: u8) -> anyhow::Result<()> {
        if percent.abs_diff(self.station.load) < 10 {
            return Ok(());
        }
        self.station.load = percent;
        self.announce_again()
    }

    /// Announces a change, unless nothing has been announced yet. Viewers of the last run would take a
    /// catalogue that lacks their titles to have withdrawn them.
    fn announce_again(&mut self) -> anyhow::Result<()> {
        if self.is_announced() { self.announce() } else { Ok(()) }
    }

    pub(crate) fn is_announced(&self) -> bool {
        self.revision > 0
    }

    /// Replaces the announced catalogue with what is on offer now.
    pub(crate) fn announce(&mut self) -> anyhow::Result<()> {
        self.revision += 1;
        let listing = |(name, entry): (&String, &Entry)| Listing {
            name: name.clone(),
            retired: entry.retired_until.is_some(),
            groups: entry.groups.filter(|_| !entry.title.listing.pickup.leased),
            ..entry.title.listing.clone()
        };
        let entries = &self.entries;
        let named = self
            .names
            .iter()
            .flat_map(|(name, ids)| ids.iter().map(move |id| (name, &entries[id])));
        let retired = entries.values().filter(|entry| entry.retired_until.is_some());
        let retired = retired.map(|entry| (&entry.title.listing.name, entry));
        let announcer = Announcer::new(
            self.state.key(),
            &self.network.secrecy,
            self.station,
            self.revision,
            named.chain(retired).map(listing).collect(),
            Announcer::budget(self.wire_rate()),
        );
        self.catalogue = encode_catalogue(announcer.pages()).into();
        self.air.command(Command::Announce(announcer))
    }
}
