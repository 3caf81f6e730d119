//! What is on offer: admits titles within the rate cap, puts them on the air, and lists them.

mod activation;
mod announcing;
mod groups;
mod names;
pub(crate) mod neighbours;
pub(crate) mod prepare;
mod retirement;
pub(crate) mod summary;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use fuzzycast_common::catalogue::Station;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::shards::ShardNumber;
use groups::GroupPool;
pub(crate) use groups::NoGroups;
use names::Names;
use prepare::Prepared;

use crate::catalogue::{Catalogue, Shard, announcement_budget};
use crate::config::Network;
use crate::schedule::RATE_MARGIN;
use crate::state::State;
use crate::title::Title;
use crate::transmit::TransmitThread;

/// Files with the same bytes share one.
struct Entry {
    title: Arc<Title>,
    /// While it is on the air.
    groups: Option<GroupBlock>,
    /// How often it has moved out of another sender's way.
    moves: u8,
    /// The names of other files with its bytes, each with the paths that its own index uses.
    copies: BTreeMap<String, Vec<PathBuf>>,
    /// If it has left the library: until when it stays for its viewers.
    retired_until: Option<Moment>,
}

impl Entry {
    fn share(&self) -> (Arc<Title>, bool) {
        (Arc::clone(&self.title), self.retired_until.is_some())
    }

    /// `title` has its bytes, and was prepared for this name.
    fn note_copy(&mut self, name: &str, title: &Title) {
        if name != self.title.listing.name {
            self.copies.insert(name.into(), title.index.paths().collect());
        }
    }

    /// Whether it keeps its files open, with or without viewers. A retired title's could not be opened again.
    fn is_held_open(&self) -> bool {
        self.groups.is_some() || self.retired_until.is_some() || self.title.listing.part.is_some()
    }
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
        let needed = broadcast + announcement_budget(max_rate.max(broadcast));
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
    pub(crate) transmit: TransmitThread,
    groups: GroupPool,
    /// Retired titles have none.
    names: Names,
    entries: HashMap<TitleId, Entry>,
    /// The entries that are on the air, are retired, or may have viewers or open files. Whatever is done
    /// every second looks only at these, so that an idle title costs no time.
    active: BTreeSet<TitleId>,
    /// How many of the entries are films or the first portions of stories.
    title_count: usize,
    /// The sum of the entries' rates, in whole bits a second so that it comes back to zero.
    wire_bps: u64,
    revision: u32,
    is_provisional: bool,
    /// As they were last announced.
    shards: Vec<Arc<Shard>>,
    catalogue: Option<Arc<Catalogue>>,
}

impl Lineup {
    pub(crate) fn new(
        state: State,
        station: Station,
        network: Network,
        transmit: TransmitThread,
    ) -> Self {
        let empty = Arc::new(Shard::new(&[]));
        Self {
            state,
            station,
            groups: GroupPool::new(network.groups),
            network,
            transmit,
            names: Names::default(),
            entries: HashMap::new(),
            active: BTreeSet::new(),
            title_count: 0,
            wire_bps: 0,
            revision: 0,
            is_provisional: false,
            shards: vec![empty; ShardNumber::COUNT],
            catalogue: None,
        }
    }

    /// A title that a viewer has asked for. It is active from now until it has been idle for a while.
    pub(crate) fn title(&mut self, id: TitleId) -> Option<Arc<Title>> {
        let title = Arc::clone(&self.entries.get(&id)?.title);
        self.active.insert(id);
        Some(title)
    }

    fn active_entries(&self) -> impl Iterator<Item = &Entry> {
        self.active.iter().map(|id| &self.entries[id])
    }

    /// Every active title, and whether it is retired.
    pub(crate) fn active_titles(&self) -> Vec<(Arc<Title>, bool)> {
        self.active_entries().map(Entry::share).collect()
    }

    /// The same for every title.
    pub(crate) fn titles(&self) -> Vec<(Arc<Title>, bool)> {
        self.entries.values().map(Entry::share).collect()
    }

    /// How many different films and stories there are, retired ones included.
    pub(crate) fn title_count(&self) -> usize {
        self.title_count
    }

    pub(crate) fn offers(&self, name: &str) -> bool {
        !self.names.get(name).is_empty()
    }

    /// How many names are on offer, apart from subtitles.
    pub(crate) fn name_count(&self) -> usize {
        self.names
            .first_titles()
            .filter(|id| !self.entries[id].title.listing.is_subtitles())
            .count()
    }

    /// The mean rate on the wire while nobody watches.
    pub(crate) fn wire_rate(&self) -> BitRate {
        BitRate::from_bps(self.wire_bps as f64)
    }

    /// The least that any broadcast of the titles that need no leases could take.
    pub(crate) fn bound(&self) -> BitRate {
        self.active_entries().map(|entry| entry.title.bound).sum()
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
        self.check_room(titles.iter())?;
        for Prepared { title, plan, history } in titles {
            let id = title.listing.id;
            if self.entries.get(&id).is_some_and(|entry| entry.retired_until.is_some()) {
                self.remove(id)?;
            }
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.note_copy(name, &title);
            } else {
                let title = Arc::new(title);
                let groups = plan.map(|plan| self.put_on_air(&title, plan, history)).transpose();
                let groups = groups.inspect_err(|_| _ = self.withdraw(name, None))?;
                self.wire_bps += title.wire_rate.bps() as u64;
                self.title_count += usize::from(title.is_film_or_story());
                let entry =
                    Entry { title, groups, moves: 0, copies: BTreeMap::new(), retired_until: None };
                if entry.is_held_open() {
                    self.active.insert(id);
                }
                self.entries.insert(id, entry);
            }
            self.names.push(name, id);
        }
        Ok(())
    }

    /// If a name is on offer as just these titles, from these paths and mounts, they carry on and learn what is now known
    /// of their files. Otherwise the titles are handed back.
    pub(crate) fn refresh(
        &mut self,
        name: &str,
        titles: Vec<Prepared>,
    ) -> Result<(), Vec<Prepared>> {
        let ids = self.names.get(name);
        let old = || ids.iter().map(|id| &self.entries[id].title);
        let is_same = |(old, new): (&Arc<Title>, &Prepared)| {
            let (is_own, new) = (old.listing.name == name, &new.title);
            old.listing.id == new.listing.id
                && (!is_own
                    || (old.is_listed_as(&new.listing)
                        && old.index.path == new.index.path
                        && Arc::ptr_eq(&old.index.mount, &new.index.mount)))
        };
        if ids.len() != titles.len() || !old().zip(&titles).all(is_same) {
            return Err(titles);
        }
        for Prepared { title: new, .. } in titles {
            let entry = self.entries.get_mut(&new.listing.id).expect("it has just been compared");
            entry.note_copy(name, &new);
            if entry.title.listing.name == name {
                entry.title.index.adopt(new.index);
            }
        }
        Ok(())
    }

    /// Every file that its titles read or write.
    pub(crate) fn paths(&self) -> HashSet<PathBuf> {
        let mut paths = HashSet::new();
        for (id, Entry { title, copies, .. }) in &self.entries {
            paths.extend(title.index.paths());
            paths.extend(copies.values().flatten().cloned());
            paths.extend((!title.listing.pickup.leased).then(|| self.journal_path(*id)));
        }
        paths
    }

    /// Closes the files of films that are not on the air, and have had no viewer or read since the last call.
    /// They are then no longer active, unless a response is still being read from them.
    pub(crate) fn close_idle(&mut self, now: Moment) {
        self.active.retain(|id| {
            let entry @ Entry { title, .. } = &self.entries[id];
            // It is counted first, since whoever else holds the title may open its files at any moment.
            let is_held = Arc::strong_count(title) > 1;
            let is_closed =
                !entry.is_held_open() && title.viewers.is_empty(now) && title.index.close_if_idle();
            is_held || !is_closed || title.index.fault().is_some()
        });
    }

    fn remove(&mut self, id: TitleId) -> anyhow::Result<()> {
        let Some(entry) = self.entries.remove(&id) else { return Ok(()) };
        self.active.remove(&id);
        self.names.mark_changed(&entry.title.listing.name);
        self.title_count -= usize::from(entry.title.is_film_or_story());
        self.wire_bps -= entry.title.wire_rate.bps() as u64;
        self.take_off_air(id, entry.groups)
    }
}
