//! Starts and stops the transmission of titles. A title holds multicast groups only while it is being transmitted.

use std::sync::Arc;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::title::TitleId;

use super::Lineup;
use crate::calendar::LastSent;
use crate::scheme::TitlePlan;
use crate::state::{Journal, folder};
use crate::title::Title;
use crate::transmit::{Packetizer, SocketCommand, TitleToTransmit};

impl Lineup {
    pub(super) fn start_sending(
        &mut self,
        title: &Arc<Title>,
        plan: TitlePlan,
        history: Option<Vec<LastSent>>,
    ) -> anyhow::Result<GroupBlock> {
        /// The number of keys that the scheduler has for titles.
        const MAX_TITLES: usize = u16::MAX as usize;
        ensure!(
            self.groups.blocks_taken < MAX_TITLES,
            "{MAX_TITLES} titles are being transmitted already; use --scheme demand"
        );
        let listing = &title.listing;
        let cipher = self.network.encryption.packets(&self.station, listing.id);
        let packetizer = Packetizer::new(Arc::clone(title), Arc::clone(&plan.fec), cipher);
        // Only always-on titles need a journal. After a restart, viewers of a leased title say again what they need.
        let journal = if title.is_leased() { None } else { Some((self.journal(listing), history)) };
        let groups = self.take_groups(listing.id, plan.channels())?;
        let to_transmit = TitleToTransmit { plan, packetizer, groups, journal };
        self.transmit.command(SocketCommand::Add(Box::new(to_transmit)))?;
        Ok(groups)
    }

    /// A handle on an always-on title's journal. Making it does no I/O.
    pub(crate) fn journal(&self, listing: &Listing) -> Journal {
        // Senders that share a state folder differ in address or port.
        let sender = self.network.interface.socket_address(self.network.port).to_string();
        let path = self.state.path(folder::JOURNALS, &[&listing.id.0, sender.as_bytes()]);
        Journal::new(path, listing.layout.frame_count())
    }

    pub(super) fn stop_sending(&mut self, id: TitleId, groups: GroupBlock) -> anyhow::Result<()> {
        self.groups.give_back(groups);
        self.transmit.command(SocketCommand::Remove(id))
    }

    pub(super) fn take_groups(&mut self, id: TitleId, count: u8) -> anyhow::Result<GroupBlock> {
        let [a, b, c, d, ..] = *blake3::keyed_hash(self.station.key.as_bytes(), &id.0).as_bytes();
        Ok(self.groups.take(count, u32::from_be_bytes([a, b, c, d]))?)
    }

    pub(crate) fn is_transmitting(&self, id: TitleId) -> bool {
        self.entries.get(&id).is_some_and(|entry| entry.groups.is_some())
    }

    /// Returns the groups of a title that has a lease. If the title is idle, starts transmitting it with `plan`.
    pub(crate) fn activate(
        &mut self,
        title: &Arc<Title>,
        plan: Option<TitlePlan>,
    ) -> anyhow::Result<GroupBlock> {
        let id = title.listing.id;
        let entry = self.entries.get(&id).filter(|entry| Arc::ptr_eq(&entry.title, title));
        if let Some(groups) = entry.context("the title has been withdrawn")?.groups {
            return Ok(groups);
        }
        let plan = plan.context("the title has just become idle")?;
        let groups = self.start_sending(title, plan, None)?;
        let entry = self.entries.get_mut(&id).expect("it has just been found");
        entry.groups = Some(groups);
        entry.moves = 0;
        Ok(groups)
    }

    /// Stops transmitting a leased title until its next lease. Does nothing to an always-on title.
    pub(crate) fn deactivate(&mut self, id: TitleId) -> anyhow::Result<()> {
        let entry = self.entries.get_mut(&id).filter(|entry| entry.title.is_leased());
        let Some(groups) = entry.and_then(|entry| entry.groups.take()) else { return Ok(()) };
        self.stop_sending(id, groups)
    }
}
