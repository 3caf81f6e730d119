//! Gathers bursts as datagrams, and hands them to the kernel.

use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use fuzzycast_common::encryption::TAG_BYTES;
use fuzzycast_common::net::{DatagramBatch, Interface, SendError, Transmitter};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

use super::Packetizer;
use crate::config::Network;
use crate::schedule::Burst;
use crate::stats::{Counter, Counters};

/// The most trains in one system call. Together they stay within a core's own cache.
const BATCH: usize = 8;

pub(super) struct SendSocket {
    network: Network,
    transmitter: Transmitter,
    datagram_bytes: usize,
    /// Whether the last announcement could not be sent.
    down: bool,
    /// The datagrams that have been loaded, and the part of them that goes to each group.
    cargo: Vec<u8>,
    trains: ArrayVec<(IpAddr, Range<usize>), BATCH>,
    /// Room for one burst's payloads.
    record: Vec<u8>,
    counters: Arc<Counters>,
    complaints: Throttle,
    /// Whether the interface's queue has dropped anything since the last flush.
    has_dropped: bool,
    drop_complaints: Throttle,
}

impl SendSocket {
    pub(super) fn open(network: &Network, counters: Arc<Counters>) -> io::Result<Self> {
        let Network { interface, port, ttl, packet_size, encryption, .. } = network;
        let tag = if encryption.is_secret() { TAG_BYTES } else { 0 };
        let datagram_bytes = DataHeader::BYTES + packet_size.get() + tag;
        Ok(Self {
            network: network.clone(),
            transmitter: Transmitter::open(interface, *port, *ttl, datagram_bytes)?,
            datagram_bytes,
            down: false,
            cargo: Vec::new(),
            trains: ArrayVec::new(),
            record: vec![0; packet_size.get() * usize::from(Burst::MAX_PACKETS)],
            counters,
            complaints: Throttle::default(),
            has_dropped: false,
            drop_complaints: Throttle::default(),
        })
    }

    /// While the interface is down, frames are better kept waiting than sent nowhere.
    pub(super) fn is_down(&self) -> bool {
        self.down
    }

    /// Announcements also find out when an interface is back, perhaps as a new device.
    pub(super) fn announce(&mut self, page: &[u8]) {
        let Network { interface, port, ttl, .. } = &self.network;
        if self.down
            && let Ok(found) = Interface::select(Some(&interface.address.to_string()))
            && let Ok(reopened) = Transmitter::open(&found[0], *port, *ttl, self.datagram_bytes)
        {
            self.transmitter = reopened;
        }
        let group = interface.family().announcement_group();
        match self.transmitter.send(&[DatagramBatch { group, bytes: page }]) {
            Ok(()) => {
                self.counters.add(Counter::MulticastBytes, (page.len() + LINK_OVERHEAD) as u64)
            }
            Err(error) if error.is_queue_full() => self.count_failure(&error),
            Err(error) => return self.go_down(&error.cause),
        }
        if std::mem::take(&mut self.down) {
            log::info!("sending on {} again", self.network.interface.name);
        }
    }

    fn count_failure(&mut self, error: &SendError) {
        self.counters.add(Counter::SendErrors, 1);
        self.has_dropped |= error.is_queue_full();
    }

    fn go_down(&mut self, cause: &io::Error) {
        if !std::mem::replace(&mut self.down, true) {
            log::warn!("cannot send on {}: {cause}; waiting for it", self.network.interface.name);
        }
    }

    pub(super) fn has_room(&self) -> bool {
        !self.trains.is_full() && !self.down
    }

    /// Reads a burst from memory or the page cache. There must be room. Returns false if the frame is on a
    /// remote mount and has not been read yet, so that it is worth trying again.
    pub(super) fn load(
        &mut self,
        now: Moment,
        burst: &Burst,
        packetizer: &Packetizer,
        group: IpAddr,
    ) -> bool {
        let (start, counters) = (self.cargo.len(), &packetizer.title.counters);
        if let Err(error) = packetizer.pack(now, burst, &mut self.record, &mut self.cargo) {
            self.cargo.truncate(start);
            if error.kind() == io::ErrorKind::WouldBlock {
                return false;
            }
            counters.add(Counter::SendErrors, 1);
            if self.complaints.allows(now) {
                log::warn!("cannot send {}: {error}", packetizer.title.index.path.display());
            }
            return true;
        }
        counters.add(Counter::MulticastBytes, burst.wire_bytes);
        // The kernel's cost is mostly for each train, so a burst joins the one before if it can.
        match self.trains.last_mut() {
            Some((to, span))
                if *to == group
                    && span.len().is_multiple_of(self.datagram_bytes)
                    && self.cargo.len() - span.start <= DatagramBatch::MAX_BYTES =>
            {
                span.end = self.cargo.len()
            }
            _ => self.trains.push((group, start..self.cargo.len())),
        }
        true
    }

    /// Sends what has been loaded.
    pub(super) fn flush(&mut self, now: Moment) {
        let mut cargo = std::mem::take(&mut self.cargo);
        let train = |(group, span)| DatagramBatch { group, bytes: &cargo[span] };
        let trains: ArrayVec<_, BATCH> = self.trains.drain(..).map(train).collect();
        let mut rest = &trains[..];
        while let Err(error) = self.transmitter.send(rest) {
            rest = &rest[error.train + 1..];
            self.count_failure(&error);
            match error.cause.kind() {
                _ if error.is_queue_full() => {}
                io::ErrorKind::NetworkDown | io::ErrorKind::NetworkUnreachable => {
                    self.go_down(&error.cause)
                }
                _ if self.complaints.allows(now) => {
                    log::warn!("cannot send on {}: {}", self.network.interface.name, error.cause)
                }
                _ => {}
            }
        }
        drop(trains);
        cargo.clear();
        self.cargo = cargo;
        if std::mem::take(&mut self.has_dropped) && self.drop_complaints.allows(now) {
            let name = &self.network.interface.name;
            log::warn!(
                "this host's own queue for {name} is full, and drops packets; lengthen it (the txqueuelen of \
                 {name}, or the limit of its qdisc), or lower --max-rate"
            );
        }
    }
}
