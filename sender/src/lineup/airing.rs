//! Titles go on the air and off it, and take groups while they are on.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::wire::Page;

use super::{Entry, Lineup, Title};
use crate::air::{Airing, Command, Reel};
use crate::scheme::TitlePlan;
use crate::state::Journal;

impl Lineup {
    pub(super) fn put_on_air(
        &mut self,
        title: &Arc<Title>,
        plan: TitlePlan,
    ) -> anyhow::Result<GroupBlock> {
        let listing = &title.listing;
        let cipher = self.network.secrecy.packets(&self.station, listing.id);
        let reel = Reel::new(Arc::clone(title), Arc::clone(plan.carriage()), cipher);
        // Viewers who hold leases tell a new run what they need. The others cannot.
        let journal = (!listing.pickup.leased).then(|| {
            let journal = Journal::new(self.journal_path(listing.id), listing.layout.frame_count());
            let history = journal.recall();
            (journal, history)
        });
        let groups = self.take_groups(listing.id, plan.channels())?;
        self.air.command(Command::Add(Box::new(Airing { plan, reel, groups, journal })))?;
        Ok(groups)
    }

    /// Where the calendar of a title that is always on the air is checkpointed.
    pub(crate) fn journal_path(&self, id: TitleId) -> PathBuf {
        let place = self.network.interface.socket_address(self.network.port).to_string();
        self.state.path("calendar", &[&id.0, place.as_bytes()])
    }

    pub(super) fn take_off_air(
        &mut self,
        id: TitleId,
        groups: Option<GroupBlock>,
    ) -> anyhow::Result<()> {
        let Some(groups) = groups else { return Ok(()) };
        self.groups.give_back(groups);
        self.air.command(Command::Remove(id))
    }

    fn take_groups(&mut self, id: TitleId, count: u8) -> anyhow::Result<GroupBlock> {
        let [a, b, c, d, ..] = *blake3::keyed_hash(self.station.key.as_bytes(), &id.0).as_bytes();
        Ok(self.groups.take(count, u32::from_be_bytes([a, b, c, d]))?)
    }

    pub(crate) fn is_awake(&self, id: TitleId) -> bool {
        self.entries.get(&id).is_some_and(|entry| entry.groups.is_some())
    }

    /// The groups of a title that has a lease. If it sleeps, it goes on the air with `plan`.
    pub(crate) fn wake(
        &mut self,
        title: &Arc<Title>,
        plan: Option<TitlePlan>,
    ) -> anyhow::Result<GroupBlock> {
        let id = title.listing.id;
        let entry = self.entries.get(&id).filter(|entry| Arc::ptr_eq(&entry.title, title));
        if let Some(groups) = entry.context("the title has left the air")?.groups {
            return Ok(groups);
        }
        let groups = self.put_on_air(title, plan.context("the title has just gone to sleep")?)?;
        self.entries.entry(id).and_modify(|entry| entry.groups = Some(groups));
        Ok(groups)
    }

    /// Takes a title off the air until its next lease, if it is one that needs them.
    pub(crate) fn sleep(&mut self, id: TitleId) -> anyhow::Result<()> {
        let entry = self.entries.get_mut(&id).filter(|entry| entry.title.listing.pickup.leased);
        let groups = entry.and_then(|entry| entry.groups.take());
        self.take_off_air(id, groups)
    }

    /// Notes another sender's groups. Where they collide, the sender that started later moves, but
    /// only a few times: a move costs its viewers a moment, and anyone can announce.
    pub(super) fn handle_neighbour(&mut self, page: &Page) -> anyhow::Result<()> {
        const MAX_MOVES: u8 = 2;
        let other = page.station;
        let is_us = (other.key, other.address) == (self.station.key, self.station.address);
        let blocks = page.listings.iter().filter_map(|listing| listing.groups).filter(|_| !is_us);
        if blocks.filter(|block| self.groups.note_foreign(*block)).count() == 0 {
            return Ok(());
        }
        let yields = |entry: &Entry| {
            entry.moves < MAX_MOVES
                && (other.run < self.station.run || entry.title.listing.pickup.leased)
        };
        let in_the_way = |entry: &Entry| {
            entry.groups.filter(|groups| yields(entry) && self.groups.is_foreign(*groups))
        };
        let movers: Vec<_> =
            self.entries.iter().filter_map(|(id, entry)| Some((*id, in_the_way(entry)?))).collect();
        for &(id, old) in &movers {
            self.groups.give_back(old);
            let new = self.take_groups(id, old.count())?;
            self.air.command(Command::Move(id, new))?;
            self.entries.entry(id).and_modify(|entry| {
                (entry.groups, entry.moves) =
                    (Some(new), if new == old { MAX_MOVES } else { entry.moves + 1 });
                let remedy =
                    if new == old { "there are no others; widen --groups" } else { "it has moved" };
                let name = &entry.title.listing.name;
                log::warn!("{} uses the groups of {name}; {remedy}", other.address);
            });
        }
        if movers.is_empty() { Ok(()) } else { self.announce_again() }
    }
}
