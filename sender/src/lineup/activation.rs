//! Titles go on the air and off it, and take groups while they are on.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;

use super::Lineup;
use crate::calendar::LastSent;
use crate::scheme::TitlePlan;
use crate::state::Journal;
use crate::title::Title;
use crate::transmit::{Command, Packetizer, TitleToTransmit};

impl Lineup {
    pub(super) fn put_on_air(
        &mut self,
        title: &Arc<Title>,
        plan: TitlePlan,
        history: Option<Vec<LastSent>>,
    ) -> anyhow::Result<GroupBlock> {
        /// The scheduler has this many keys.
        const MAX_ON_AIR: usize = u16::MAX as usize;
        ensure!(
            self.groups.blocks_taken() < MAX_ON_AIR,
            "{MAX_ON_AIR} titles are on the air already; use --scheme demand"
        );
        let listing = &title.listing;
        let cipher = self.network.encryption.packets(&self.station, listing.id);
        let packetizer = Packetizer::new(Arc::clone(title), Arc::clone(plan.fec()), cipher);
        // Viewers who hold leases tell a new run what they need. The others cannot.
        let journal = (!listing.pickup.leased).then(|| (self.journal(listing), history));
        let groups = self.take_groups(listing.id, plan.channels())?;
        self.transmit.command(Command::Add(Box::new(TitleToTransmit {
            plan,
            packetizer,
            groups,
            journal,
        })))?;
        Ok(groups)
    }

    /// It touches no disk.
    pub(crate) fn journal(&self, listing: &Listing) -> Journal {
        Journal::new(self.journal_path(listing.id), listing.layout.frame_count())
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
        self.transmit.command(Command::Remove(id))
    }

    pub(super) fn take_groups(&mut self, id: TitleId, count: u8) -> anyhow::Result<GroupBlock> {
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
        let plan = plan.context("the title has just gone to sleep")?;
        let groups = self.put_on_air(title, plan, None)?;
        self.entries.entry(id).and_modify(|entry| (entry.groups, entry.moves) = (Some(groups), 0));
        Ok(groups)
    }

    /// Takes a title off the air until its next lease, if it is one that needs them.
    pub(crate) fn sleep(&mut self, id: TitleId) -> anyhow::Result<()> {
        let entry = self.entries.get_mut(&id).filter(|entry| entry.title.listing.pickup.leased);
        let groups = entry.and_then(|entry| entry.groups.take());
        self.take_off_air(id, groups)
    }
}
