//! The titles on offer: admits them within the rate cap, has them transmitted, and lists them in the catalogue.

mod activation;
mod announcing;
mod group_pool;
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
use group_pool::GroupPool;
pub(crate) use group_pool::NoGroups;
use names::OfferedNames;
use parking_lot::Mutex;
use prepare::Prepared;

use crate::catalogue::{Catalogue, announcement_budget};
use crate::config::Network;
use crate::schedule::RATE_MARGIN;
use crate::state::State;
use crate::stats::SenderStats;
use crate::title::Title;
use crate::transmit::TransmitThread;

/// One title in the lineup. Files with the same bytes have the same title id, and so share an entry.
struct LineupEntry {
    title: Arc<Title>,
    /// The title's groups, while it is being transmitted.
    groups: Option<GroupBlock>,
    /// How many times the title has moved to other groups, to avoid another sender.
    moves: u8,
    /// The names of other files with the same bytes, each with the paths that its own index uses.
    copies: BTreeMap<String, Vec<PathBuf>>,
    /// If the title is retired: the time until which it stays for its viewers.
    retired_until: Option<Moment>,
}

impl LineupEntry {
    fn title_and_is_retired(&self) -> (Arc<Title>, bool) {
        (Arc::clone(&self.title), self.retired_until.is_some())
    }

    /// Records `name` as a copy, unless it is the entry's own name. `title` is what was prepared for `name`.
    fn note_copy(&mut self, name: &str, title: &Title) {
        if name != self.title.listing.name {
            self.copies.insert(name.into(), title.index.paths().collect());
        }
    }

    /// Whether the title keeps its files open even without viewers. A retired title could not open them again.
    fn is_held_open(&self) -> bool {
        self.groups.is_some() || self.retired_until.is_some() || self.title.listing.part.is_some()
    }
}

/// The error when the always-on titles need more than the rate cap.
#[derive(Debug, thiserror::Error)]
#[error(
    "the library needs {needed}, over the --max-rate of {max_rate}; raise that, lengthen --wait, or use --scheme demand"
)]
pub(crate) struct OverRateCap {
    needed: BitRate,
    max_rate: BitRate,
}

impl OverRateCap {
    /// Fails unless `wire_rate`, with the pacer's margin and the announcements, fits within `max_rate`.
    pub(crate) fn check(wire_rate: BitRate, max_rate: BitRate) -> Result<(), Self> {
        let broadcast = wire_rate * RATE_MARGIN;
        let needed = broadcast + announcement_budget(max_rate.max(broadcast));
        let fits = wire_rate == BitRate::ZERO || needed <= max_rate;
        if fits { Ok(()) } else { Err(Self { needed, max_rate }) }
    }
}

/// What the sender's main thread, its HTTP server and its periodic threads all work with.
#[derive(Clone)]
pub(crate) struct SenderContext {
    pub(crate) state: State,
    pub(crate) network: Network,
    pub(crate) lineup: Arc<Mutex<Lineup>>,
    pub(crate) stats: Arc<SenderStats>,
}

pub(crate) struct Lineup {
    state: State,
    station: Station,
    network: Network,
    pub(crate) transmit: TransmitThread,
    groups: GroupPool,
    /// The names on offer. Retired titles have entries, but no names here.
    names: OfferedNames,
    entries: HashMap<TitleId, LineupEntry>,
    /// The entries that are being transmitted, are retired, or may have viewers or open files. Periodic work visits
    /// only these, so that an idle title costs no time.
    active: BTreeSet<TitleId>,
    /// How many different films and stories there are, retired ones included.
    pub(crate) title_count: usize,
    /// The sum of the entries' wire rates, in whole bits a second so that removals bring it back to exactly zero.
    wire_bps: u64,
    /// The catalogue that was last announced.
    pub(crate) catalogue: Option<Arc<Catalogue>>,
}

impl Lineup {
    pub(crate) fn new(
        state: State,
        station: Station,
        network: Network,
        transmit: TransmitThread,
    ) -> Self {
        Self {
            state,
            station,
            groups: GroupPool::new(network.groups),
            network,
            transmit,
            names: OfferedNames::default(),
            entries: HashMap::new(),
            active: BTreeSet::new(),
            title_count: 0,
            wire_bps: 0,
            catalogue: None,
        }
    }

    /// Looks up a title that a viewer has asked for, and marks it active until [`Self::close_idle`] finds it unused.
    pub(crate) fn title(&mut self, id: TitleId) -> Option<Arc<Title>> {
        let title = Arc::clone(&self.entries.get(&id)?.title);
        self.active.insert(id);
        Some(title)
    }

    fn active_entries(&self) -> impl Iterator<Item = &LineupEntry> {
        self.active.iter().map(|id| &self.entries[id])
    }

    /// Every active title, and whether it is retired.
    pub(crate) fn active_titles(&self) -> Vec<(Arc<Title>, bool)> {
        self.active_entries().map(LineupEntry::title_and_is_retired).collect()
    }

    /// Every title, and whether it is retired.
    pub(crate) fn titles(&self) -> Vec<(Arc<Title>, bool)> {
        self.entries.values().map(LineupEntry::title_and_is_retired).collect()
    }

    pub(crate) fn offers(&self, name: &str) -> bool {
        !self.names.get(name).is_empty()
    }

    /// How many names are on offer, apart from subtitles.
    pub(crate) fn name_count(&self) -> usize {
        let titles = self.names.first_titles().map(|id| &self.entries[&id].title);
        titles.filter(|title| !title.listing.is_subtitles()).count()
    }

    /// The mean rate on the wire while nobody watches.
    pub(crate) fn wire_rate(&self) -> BitRate {
        BitRate::from_bps(self.wire_bps as f64)
    }

    /// The lower bound on the mean rate of the always-on titles.
    pub(crate) fn bound(&self) -> BitRate {
        self.active_entries().map(|entry| entry.title.bound).sum()
    }

    /// Fails unless the rate cap has room for `titles` beside the titles that are already in the lineup.
    fn check_room(&self, titles: &[Prepared]) -> Result<(), OverRateCap> {
        let rates: HashMap<_, _> =
            titles.iter().map(|it| (it.title.listing.id, it.title.wire_rate)).collect();
        let after = |sum: BitRate, (id, rate)| match self.entries.get(&id) {
            None => sum + rate,
            Some(old) if old.retired_until.is_some() => sum + rate - old.title.wire_rate,
            Some(_) => sum,
        };
        OverRateCap::check(rates.into_iter().fold(self.wire_rate(), after), self.network.max_rate)
    }

    /// Offers a film, or all portions of a story, under `name`. Viewers see it after [`Self::announce`]. A title with
    /// the same bytes as a retired one replaces it, and takes over its viewers.
    pub(crate) fn add(&mut self, name: &str, titles: Vec<Prepared>) -> anyhow::Result<()> {
        self.check_room(&titles)?;
        for Prepared { title, plan, history } in titles {
            let id = title.listing.id;
            if self.entries.get(&id).is_some_and(|entry| entry.retired_until.is_some()) {
                self.remove(id)?;
            }
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.note_copy(name, &title);
            } else {
                let title = Arc::new(title);
                let groups = plan.map(|plan| self.start_sending(&title, plan, history)).transpose();
                let groups = groups.inspect_err(|_| _ = self.withdraw(name, None))?;
                self.wire_bps += title.wire_rate.bps() as u64;
                self.title_count += usize::from(title.is_film_or_story());
                let copies = BTreeMap::new();
                let entry = LineupEntry { title, groups, moves: 0, copies, retired_until: None };
                if entry.is_held_open() {
                    self.active.insert(id);
                }
                self.entries.insert(id, entry);
            }
            self.names.push(name, id);
        }
        Ok(())
    }

    /// If `name` is already on offer as exactly the titles in `new`, from the same paths and mounts, keeps the old
    /// titles and updates their indexes' stamps. Otherwise returns `new` as the error.
    pub(crate) fn refresh(&mut self, name: &str, new: Vec<Prepared>) -> Result<(), Vec<Prepared>> {
        let ids = self.names.get(name);
        let is_same = |(id, Prepared { title: new, .. }): (&TitleId, &Prepared)| {
            let old = &self.entries[id].title;
            let is_same_file =
                old.index.path == new.index.path && Arc::ptr_eq(&old.index.mount, &new.index.mount);
            let is_copy = old.listing.name != name;
            *id == new.listing.id && (is_copy || (is_same_file && old.is_listed_as(&new.listing)))
        };
        if ids.len() != new.len() || !ids.iter().zip(&new).all(is_same) {
            return Err(new);
        }
        for Prepared { title: new, .. } in new {
            let entry = self.entries.get_mut(&new.listing.id).expect("it has just been compared");
            entry.note_copy(name, &new);
            if entry.title.listing.name == name {
                entry.title.index.adopt(new.index);
            }
        }
        Ok(())
    }

    /// Every file that the lineup's titles read or write.
    pub(crate) fn paths(&self) -> HashSet<PathBuf> {
        let mut paths = HashSet::new();
        for LineupEntry { title, copies, .. } in self.entries.values() {
            paths.extend(title.index.paths());
            paths.extend(copies.values().flatten().cloned());
            if !title.is_leased() {
                paths.insert(self.journal(&title.listing).path);
            }
        }
        paths
    }

    /// Closes the files of films that are not being transmitted, and have had no viewer or read since the last call.
    /// Those films stop being active, unless an HTTP response still holds them or they have a fault.
    pub(crate) fn close_idle(&mut self, now: Moment) {
        self.active.retain(|id| {
            let entry @ LineupEntry { title, .. } = &self.entries[id];
            // Count the references before closing, since another holder may open the title's files at any moment.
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
        entry.groups.map_or(Ok(()), |groups| self.stop_sending(id, groups))
    }
}
