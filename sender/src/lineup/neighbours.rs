//! Tells other senders which groups are in use here, and avoids those that they use.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::net::{GroupBlock, Listener, ReceiveBuffer};
use fuzzycast_common::units::{Clock, Moment, is_due};
use fuzzycast_common::wire::shards::ShardNumber;
use fuzzycast_common::wire::{GroupsInUse, Page};
use parking_lot::Mutex;

use super::{Lineup, LineupEntry, SenderContext};
use crate::transmit::SocketCommand;

/// How often one batch of announcements is read. This bounds the signature checks that an untrusted host can cause. A
/// real sender sends up to ten pages a second.
const BATCHES_PER_SECOND: u32 = 20;
/// How often a notice of the groups in use is sent. Full notices then take 8 kb/s.
const NOTIFY_EVERY: Duration = Duration::from_secs(1);
/// Another sender's groups are avoided for between one and two times this long after it last named them.
const AGE_EVERY: Duration = Duration::from_secs(150);
/// How many times a title may move to other groups. Each move interrupts its viewers, and any host can provoke one.
const MAX_MOVES: u8 = 2;

/// The groups that a sender has announced. The sender may be this one.
struct GroupUsage {
    address: IpAddr,
    run: u64,
    blocks: Vec<GroupBlock>,
    /// Whether the groups came from a catalogue page. Its sender may be of the first release, which ignores notices.
    is_listed: bool,
}

impl GroupUsage {
    fn read(from: IpAddr, datagram: &[u8], encryption: &Encryption) -> Option<Self> {
        if let Ok(GroupsInUse { run, blocks }) = GroupsInUse::decode(datagram) {
            return Some(Self { address: from, run, blocks, is_listed: false });
        }
        let plain = encryption.decrypt_message(datagram);
        let Page { station, listings, .. } =
            Page::decode(plain.as_deref().unwrap_or(datagram)).ok()?;
        let blocks = listings.iter().filter_map(|listing| listing.groups).collect();
        Some(Self { address: station.address, run: station.run, blocks, is_listed: true })
    }
}

/// Starts the `neighbours` thread, which ends when the lineup is dropped.
pub(crate) fn start(SenderContext { network, lineup, .. }: &SenderContext) -> io::Result<()> {
    let poll = mio::Poll::new()?;
    let interface = &network.interface;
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
    let clock = Clock::start();
    let mut buffer = ReceiveBuffer::default();
    let mut notices = 0;
    let (mut notify_at, mut age_at) = (Moment::ZERO, Moment::ZERO);
    while let Some(lineup) = lineup.upgrade() {
        let _ = listener.receive(&mut buffer);
        for (from, datagram) in buffer.datagrams() {
            let Some(usage) = GroupUsage::read(from, datagram, encryption) else { continue };
            lineup.lock().handle_usage(&usage).unwrap_or_else(|error| log::warn!("{error:#}"));
        }
        let now = clock.now();
        if is_due(&mut notify_at, now, NOTIFY_EVERY) {
            notices += 1;
            lineup.lock().notify_neighbours(notices);
        }
        if is_due(&mut age_at, now, AGE_EVERY) {
            lineup.lock().groups.age_foreign();
        }
        drop(lineup);
        thread::sleep(Duration::from_secs(1) / BATCHES_PER_SECOND);
    }
}

impl Lineup {
    /// Sends a notice of the groups that other senders cannot see in the catalogue: those of leased titles, or all of
    /// them if it is encrypted. If the groups need several notices, `turn` chooses which one is sent.
    fn notify_neighbours(&self, turn: usize) {
        let is_secret = self.network.encryption.is_secret();
        let is_unlisted = |entry: &&LineupEntry| entry.title.is_leased() || is_secret;
        let unlisted = self.active_entries().filter(is_unlisted);
        let blocks: Vec<_> = unlisted.filter_map(|entry| entry.groups).collect();
        let mut parts = blocks.chunks(GroupsInUse::MAX_BLOCKS);
        if let Some(blocks) = turn.checked_rem(parts.len()).and_then(|place| parts.nth(place)) {
            let notice = GroupsInUse { run: self.station.run, blocks: blocks.to_vec() };
            // It fails only if the socket thread has stopped, which ends the sender.
            let _ = self.transmit.command(SocketCommand::Notify(notice.encode()));
        }
    }

    /// Records another sender's groups. On a collision, the sender that started later moves its title. A leased title
    /// also moves away from groups that are listed in a catalogue.
    fn handle_usage(&mut self, other: &GroupUsage) -> anyhow::Result<()> {
        if (other.run, other.address) == (self.station.run, self.station.address) {
            return Ok(());
        }
        let mut collides = false;
        for &block in &other.blocks {
            collides |= self.groups.note_foreign(block);
        }
        if !collides {
            return Ok(());
        }
        let must_move = |entry: &LineupEntry| {
            entry.moves < MAX_MOVES
                && (other.run < self.station.run || (entry.title.is_leased() && other.is_listed))
        };
        let in_the_way = |entry: &LineupEntry| {
            let groups = entry.groups.filter(|it| self.groups.is_foreign(*it))?;
            must_move(entry).then_some((entry.title.listing.id, groups))
        };
        let movers: Vec<_> = self.active_entries().filter_map(in_the_way).collect();
        for &(id, old) in &movers {
            self.groups.give_back(old);
            let new = self.take_groups(id, old.count())?;
            self.transmit.command(SocketCommand::Move(id, new))?;
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.groups = Some(new);
            entry.moves = if new == old { MAX_MOVES } else { entry.moves + 1 };
            let remedy =
                if new == old { "there are no others; widen --groups" } else { "it has moved" };
            let name = &entry.title.listing.name;
            log::warn!("{} uses the groups of {name}; {remedy}", other.address);
        }
        if movers.iter().all(|(id, _)| self.entries[id].title.is_leased()) {
            return Ok(());
        }
        self.names.changed.extend(ShardNumber::all());
        self.announce_again()
    }
}
