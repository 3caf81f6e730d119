//! Turns bursts into packets, and hands them to the kernel.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use fuzzycast_common::net::{Train, Transmitter};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

use super::{Counters, Reel};
use crate::options::Network;
use crate::schedule::Burst;

/// The most bursts in one system call.
pub(super) const BATCH: usize = 8;
const PACKETS: usize = BATCH * Burst::MAX_PACKETS as usize;

/// A burst, with where its bytes are and where they go.
pub(super) struct Cargo<'a> {
    pub(super) burst: Burst,
    pub(super) reel: &'a Reel,
    pub(super) group: IpAddr,
}

pub(super) struct Outlet {
    network: Network,
    transmitter: Transmitter,
    counters: Arc<Counters>,
    complaints: Throttle,
}

impl Outlet {
    pub(super) fn open(network: &Network, counters: Arc<Counters>) -> io::Result<Self> {
        let datagram_bytes = DataHeader::BYTES + network.packet_size.get();
        let transmitter =
            Transmitter::open(&network.interface, network.port, network.ttl, datagram_bytes)?;
        Ok(Self {
            network: network.clone(),
            transmitter,
            counters,
            complaints: Throttle::default(),
        })
    }

    pub(super) fn announce(&mut self, now: Moment, page: &[u8]) {
        let to = self.transmitter.address(self.network.interface.family().announcement_group());
        let packets = &[[page, &[], &[]].map(IoSlice::new)];
        match self.transmitter.send(&[Train { to, packets }]) {
            Ok(()) => {
                _ = self.counters.wire_bytes.fetch_add((page.len() + LINK_OVERHEAD) as u64, Relaxed)
            }
            Err(error) => self.complain(now, "announcements", &error.cause),
        }
    }

    /// Sends at most [`BATCH`] bursts. The kernel gathers each packet from the mapped files, so
    /// nothing is allocated or copied here.
    pub(super) fn send(&mut self, now: Moment, cargo: &[Cargo<'_>]) {
        let mut headers = ArrayVec::<_, PACKETS>::new();
        for Cargo { burst, reel, .. } in cargo {
            let header =
                |packet| DataHeader { title: reel.index.id, frame: burst.frame, packet }.encode();
            headers.extend(burst.packets.clone().map(header));
        }
        let mut packets = ArrayVec::<_, PACKETS>::new();
        for Cargo { burst, reel, .. } in cargo {
            let record_len = reel.index.layout.record_len(burst.frame);
            for packet in burst.packets.clone() {
                let span = self.network.packet_size.span(record_len, packet..packet + 1);
                let [seal, bytes] = reel.record(burst.frame, span);
                packets.push([IoSlice::new(&headers[packets.len()]), seal, bytes]);
            }
        }
        let (mut trains, mut rest) = (ArrayVec::<_, BATCH>::new(), &packets[..]);
        for Cargo { burst, group, .. } in cargo {
            let packets;
            (packets, rest) = rest.split_at(burst.packets.len());
            trains.push(Train { to: self.transmitter.address(*group), packets });
        }

        let (mut next, mut bytes) = (0, cargo.iter().map(|it| it.burst.wire_bytes).sum());
        while let Err(error) = self.transmitter.send(&trains[next..]) {
            let failed = &cargo[next + error.train];
            self.complain(now, failed.reel.index.source.path.display(), &error.cause);
            bytes -= failed.burst.wire_bytes;
            next += error.train + 1;
        }
        self.counters.wire_bytes.fetch_add(bytes, Relaxed);
    }

    fn complain(&mut self, now: Moment, what: impl std::fmt::Display, cause: &io::Error) {
        if self.complaints.allows(now) {
            log::warn!("cannot send {what} on {}: {cause}", self.network.interface.name);
        }
    }
}
