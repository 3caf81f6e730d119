//! Tells other senders which groups are in use here, and avoids those that they use.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::{GroupBlock, Listener, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_common::wire::{GroupsInUse, Page};
use parking_lot::Mutex;

use super::{Entry, Lineup};
use crate::config::Network;
use crate::transmit::Command;

/// Anyone can announce, and each page costs a signature check. A sender sends up to ten a second.
const BATCHES_A_SECOND: u32 = 20;
/// A full notice of groups in use, this often, takes 8 kb/s.
const NOTIFY_EVERY: Duration = Duration::from_secs(1);
/// Another sender's groups are avoided for between one and two times this long after it last named them.
const AGE_EVERY: Duration = Duration::from_secs(150);
/// A move costs a title's viewers a moment, and anyone can announce.
const MAX_MOVES: u8 = 2;

/// Groups that some sender uses, which may be this one.
struct Usage {
    address: IpAddr,
    run: u64,
    blocks: Vec<GroupBlock>,
    /// Whether they were listed in a catalogue. Its sender may be of the first release, which reads no notices.
    is_listed: bool,
}

impl Usage {
    fn read(from: IpAddr, datagram: &[u8], encryption: &Encryption) -> Option<Self> {
        if let Ok(GroupsInUse { run, blocks }) = GroupsInUse::decode(datagram) {
            return Some(Self { address: from, run, blocks, is_listed: false });
        }
        let Page { station, listings, .. } =
            Page::decode(encryption.unwrap(datagram).as_deref().unwrap_or(datagram)).ok()?;
        let blocks = listings.iter().filter_map(|listing| listing.groups).collect();
        Some(Self { address: station.address, run: station.run, blocks, is_listed: true })
    }
}

/// Starts a thread that ends with the lineup.
pub(crate) fn start(network: &Network, lineup: &Arc<Mutex<Lineup>>) -> io::Result<()> {
    let (poll, interface) = (mio::Poll::new()?, &network.interface);
    let listener = Listener::open(interface, network.port, poll.registry(), mio::Token(0))?;
    listener.join(interface.family().announcement_group(), interface, None)?;
    let (lineup, encryption) = (Arc::downgrade(lineup), network.encryption.clone());
    thread::Builder::new().name("neighbours".into()).spawn(move || {
        let _registry = poll;
        run(&listener, &encryption, &lineup);
    })?;
    Ok(())
}

fn run(listener: &Listener, encryption: &Encryption, lineup: &Weak<Mutex<Lineup>>) {
    let (clock, mut inbox) = (Clock::start(), ReceiveBuffer::default());
    let (mut notices, mut notify_at, mut age_at) = (0, Moment::ZERO, Moment::ZERO);
    while let Some(lineup) = lineup.upgrade() {
        let _ = listener.receive(&mut inbox);
        for usage in inbox.datagrams().filter_map(|(from, it)| Usage::read(from, it, encryption)) {
            lineup.lock().handle_usage(&usage).unwrap_or_else(|error| log::warn!("{error:#}"));
        }
        let now = clock.now();
        if now >= notify_at {
            notify_at = now + NOTIFY_EVERY;
            notices += 1;
            lineup.lock().notify_neighbours(notices);
        }
        if now >= age_at {
            age_at = now + AGE_EVERY;
            lineup.lock().groups.age_foreign();
        }
        drop(lineup);
        thread::sleep(Duration::from_secs(1) / BATCHES_A_SECOND);
    }
}

impl Lineup {
    /// Sends a notice of the groups that others cannot read in the catalogue. If they fill several, `turn`
    /// chooses which.
    fn notify_neighbours(&self, turn: usize) {
        let is_unlisted = |entry: &&Entry| {
            entry.title.listing.pickup.leased || self.network.encryption.is_secret()
        };
        let blocks: Vec<_> =
            self.active_entries().filter(is_unlisted).filter_map(|entry| entry.groups).collect();
        let mut parts = blocks.chunks(GroupsInUse::MAX_BLOCKS);
        if let Some(blocks) = turn.checked_rem(parts.len()).and_then(|place| parts.nth(place)) {
            let notice = GroupsInUse { run: self.station.run, blocks: blocks.to_vec() };
            // It fails only if the socket thread has stopped, which ends the sender.
            let _ = self.transmit.command(Command::Notify(notice.encode()));
        }
    }

    /// Notes another sender's groups. Where they collide, the sender that started later moves. A leased title
    /// also moves away from a listed one.
    fn handle_usage(&mut self, other: &Usage) -> anyhow::Result<()> {
        let is_us = (other.run, other.address) == (self.station.run, self.station.address);
        if is_us || other.blocks.iter().filter(|it| self.groups.note_foreign(**it)).count() == 0 {
            return Ok(());
        }
        let yields = |entry: &Entry| {
            let is_leased = entry.title.listing.pickup.leased;
            entry.moves < MAX_MOVES
                && (other.run < self.station.run || (is_leased && other.is_listed))
        };
        let in_the_way = |entry: &Entry| {
            let groups = entry.groups.filter(|it| yields(entry) && self.groups.is_foreign(*it))?;
            Some((entry.title.listing.id, groups))
        };
        let movers: Vec<_> = self.active_entries().filter_map(in_the_way).collect();
        for &(id, old) in &movers {
            self.groups.give_back(old);
            let new = self.take_groups(id, old.count())?;
            self.transmit.command(Command::Move(id, new))?;
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.groups = Some(new);
            entry.moves = if new == old { MAX_MOVES } else { entry.moves + 1 };
            let remedy =
                if new == old { "there are no others; widen --groups" } else { "it has moved" };
            log::warn!(
                "{} uses the groups of {}; {remedy}",
                other.address,
                entry.title.listing.name
            );
        }
        if movers.iter().all(|(id, _)| self.entries[id].title.listing.pickup.leased) {
            return Ok(());
        }
        self.names.mark_all_changed();
        self.announce_again()
    }
}
