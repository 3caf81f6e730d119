//! Turns bursts into packets, and hands them to the kernel.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use fuzzycast_common::net::{Interface, Train, Transmitter};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::secrecy::TAG_BYTES;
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

impl Cargo<'_> {
    fn headers(&self) -> impl Iterator<Item = DataHeader> {
        self.burst.packets.clone().map(|packet| self.reel.header(self.burst.frame, packet))
    }
}

pub(super) struct Outlet {
    network: Network,
    transmitter: Transmitter,
    /// Whether the last announcement could not be sent.
    down: bool,
    /// Encrypted payloads, back to back.
    scratch: Vec<u8>,
    counters: Arc<Counters>,
    complaints: Throttle,
}

impl Outlet {
    pub(super) fn open(network: &Network, counters: Arc<Counters>) -> io::Result<Self> {
        let (transmitter, (scratch, complaints)) =
            (Self::transmitter(network, &network.interface)?, Default::default());
        Ok(Self {
            network: network.clone(),
            transmitter,
            down: false,
            scratch,
            counters,
            complaints,
        })
    }

    fn transmitter(network: &Network, interface: &Interface) -> io::Result<Transmitter> {
        let tag = if network.secrecy.is_secret() { TAG_BYTES } else { 0 };
        Transmitter::open(
            interface,
            network.port,
            network.ttl,
            DataHeader::BYTES + network.packet_size.get() + tag,
        )
    }

    /// While the interface is down, frames are better kept waiting than sent nowhere.
    pub(super) fn is_down(&self) -> bool {
        self.down
    }

    /// Announcements also find out when an interface is back, perhaps as a new device.
    pub(super) fn announce(&mut self, page: &[u8]) {
        let name = &self.network.interface.name;
        if self.down {
            let found = Interface::select(Some(&self.network.interface.address.to_string())).ok();
            if let Some(Ok(reopened)) =
                found.iter().flatten().next().map(|it| Self::transmitter(&self.network, it))
            {
                self.transmitter = reopened;
            }
        }
        let to = self.transmitter.address(self.network.interface.family().announcement_group());
        let result =
            self.transmitter.send(&[Train { to, packets: &[[page, &[], &[]].map(IoSlice::new)] }]);
        match (std::mem::replace(&mut self.down, result.is_err()), result) {
            (false, Ok(())) => {
                _ = self.counters.wire_bytes.fetch_add((page.len() + LINK_OVERHEAD) as u64, Relaxed)
            }
            (false, Err(error)) => {
                log::warn!("cannot send on {name}: {}; waiting for it", error.cause)
            }
            (true, Ok(())) => log::info!("sending on {name} again"),
            (true, Err(_)) => {}
        }
    }

    /// Sends at most [`BATCH`] bursts. Unless they are encrypted, the kernel gathers each packet
    /// from the mapped files, and nothing is copied here. Nothing is allocated.
    pub(super) fn send(&mut self, now: Moment, cargo: &mut ArrayVec<Cargo<'_>, BATCH>) {
        let (mut scratch, mut spans) =
            (std::mem::take(&mut self.scratch), ArrayVec::<_, PACKETS>::new());
        scratch.clear();
        cargo.retain(|it| {
            let before = spans.len();
            let encrypt = |header| {
                let start = scratch.len();
                it.reel.encrypt(header, &mut scratch).map(|()| spans.push(start..scratch.len()))
            };
            let result = it.headers().try_for_each(encrypt).inspect_err(|_| spans.truncate(before));
            result.map_err(|error| self.complain(now, it, &error)).is_ok()
        });

        let headers: ArrayVec<_, PACKETS> =
            cargo.iter().flat_map(Cargo::headers).map(|header| header.encode()).collect();
        let mut packets = ArrayVec::<_, PACKETS>::new();
        for it in cargo.iter() {
            for header in it.headers() {
                let [first, second] = match it.reel.is_secret() {
                    true => [&scratch[spans[packets.len()].clone()], &[]].map(IoSlice::new),
                    false => it.reel.payload(header.piece),
                };
                packets.push([IoSlice::new(&headers[packets.len()]), first, second]);
            }
        }
        let (mut trains, mut rest) = (ArrayVec::<_, BATCH>::new(), &packets[..]);
        for Cargo { burst, group, .. } in cargo.iter() {
            let packets;
            (packets, rest) = rest.split_at(burst.packets.len());
            trains.push(Train { to: self.transmitter.address(*group), packets });
        }

        let (mut next, mut bytes) = (0, cargo.iter().map(|it| it.burst.wire_bytes).sum());
        while let Err(error) = self.transmitter.send(&trains[next..]) {
            let failed = &cargo[next + error.train];
            self.complain(now, failed, &error.cause);
            bytes -= failed.burst.wire_bytes;
            next += error.train + 1;
        }
        self.counters.wire_bytes.fetch_add(bytes, Relaxed);
        drop(trains);
        drop(packets);
        self.scratch = scratch;
    }

    fn complain(&mut self, now: Moment, cargo: &Cargo<'_>, cause: &io::Error) {
        if matches!(cause.kind(), io::ErrorKind::NetworkDown | io::ErrorKind::NetworkUnreachable) {
            if !std::mem::replace(&mut self.down, true) {
                log::warn!(
                    "cannot send on {}: {cause}; waiting for it",
                    self.network.interface.name
                );
            }
        } else if self.complaints.allows(now) {
            log::warn!("cannot send {}: {cause}", cargo.reel.index.source.path.display());
        }
    }
}
