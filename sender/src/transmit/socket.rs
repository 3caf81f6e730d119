//! The send socket: buffers the datagrams of several bursts, and hands them to the kernel in one system call.

use std::io;
use std::io::ErrorKind::{NetworkDown, NetworkUnreachable, WouldBlock};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use fuzzycast_common::encryption::TAG_BYTES;
use fuzzycast_common::net::{DatagramBatch, Interface, SendError, Transmitter};
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

use super::packetizer::ActiveTitle;
use crate::config::Network;
use crate::schedule::Burst;
use crate::stats::{Counter, Counters};

/// The most [`DatagramBatch`]es in one system call. Together they fit in a CPU core's private cache.
const MAX_BATCHES: usize = 8;

pub(super) struct SendSocket {
    network: Network,
    transmitter: Transmitter,
    datagram_bytes: usize,
    /// Set when a send shows that the interface is down, and cleared when an announcement gets through.
    pub(super) is_down: bool,
    /// The datagrams for the next flush, end to end.
    datagrams: Vec<u8>,
    /// Each batch's group, and its byte range in `datagrams`.
    batches: ArrayVec<(IpAddr, Range<usize>), MAX_BATCHES>,
    /// Room for one burst's payloads.
    scratch: Vec<u8>,
    counters: Arc<Counters>,
    warnings: Throttle,
    /// Whether the interface's queue has dropped anything since the last flush.
    has_dropped: bool,
    drop_warnings: Throttle,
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
            is_down: false,
            datagrams: Vec::new(),
            batches: ArrayVec::new(),
            scratch: vec![0; packet_size.get() * usize::from(Burst::MAX_PACKETS)],
            counters,
            warnings: Throttle::default(),
            has_dropped: false,
            drop_warnings: Throttle::default(),
        })
    }

    /// Sends a datagram to the announcement group at once. While the interface is down this is also the probe for
    /// its return, and reopens the socket first, since the interface may come back as a new device.
    pub(super) fn announce(&mut self, page: &[u8]) {
        let Network { interface, port, ttl, .. } = &self.network;
        if self.is_down
            && let Ok(found) = Interface::select(Some(&interface.address.to_string()))
            && let Ok(reopened) = Transmitter::open(&found[0], *port, *ttl, self.datagram_bytes)
        {
            self.transmitter = reopened;
        }
        let group = interface.family().announcement_group();
        let wire_bytes = (page.len() + LINK_OVERHEAD) as u64;
        match self.transmitter.send(&[DatagramBatch { group, bytes: page }]) {
            Ok(()) => self.counters.add(Counter::MulticastBytes, wire_bytes),
            Err(error) if error.is_queue_full() => self.count_failure(&error),
            Err(error) => return self.go_down(&error.cause),
        }
        if self.is_down {
            self.is_down = false;
            log::info!("sending on {} again", self.network.interface.name);
        }
    }

    fn count_failure(&mut self, error: &SendError) {
        self.counters.add(Counter::SendErrors, 1);
        self.has_dropped |= error.is_queue_full();
    }

    fn go_down(&mut self, cause: &io::Error) {
        if !self.is_down {
            self.is_down = true;
            log::warn!("cannot send on {}: {cause}; waiting for it", self.network.interface.name);
        }
    }

    /// False while the interface is down too, so that frames wait in the scheduler instead of being lost.
    pub(super) fn has_room(&self) -> bool {
        !self.batches.is_full() && !self.is_down
    }

    /// Adds a burst's datagrams to the buffer, which must have room. Returns false if the caller should retry, because
    /// the frame is on a remote mount and has not been read yet. After any other error the burst is dropped.
    pub(super) fn load(&mut self, now: Moment, burst: &Burst, active: &ActiveTitle) -> bool {
        let ActiveTitle { packetizer, groups, .. } = active;
        let group = groups.group(burst.channel);
        let start = self.datagrams.len();
        let counters = &packetizer.title.counters;
        if let Err(error) = packetizer.pack(now, burst, &mut self.scratch, &mut self.datagrams) {
            self.datagrams.truncate(start);
            if error.kind() == WouldBlock {
                return false;
            }
            counters.add(Counter::SendErrors, 1);
            if self.warnings.allows(now) {
                log::warn!("cannot send {}: {error}", packetizer.title.index.path.display());
            }
            return true;
        }
        counters.add(Counter::MulticastBytes, burst.wire_bytes);
        // The kernel's cost is mostly per batch, so extend the last batch, unless it ends in a short datagram.
        let end = self.datagrams.len();
        if let Some((last_group, span)) = self.batches.last_mut()
            && *last_group == group
            && span.len().is_multiple_of(self.datagram_bytes)
            && end - span.start <= DatagramBatch::MAX_BYTES
        {
            span.end = end;
        } else {
            self.batches.push((group, start..end));
        }
        true
    }

    /// Sends the buffered datagrams. A batch that fails is counted and skipped.
    pub(super) fn flush(&mut self, now: Moment) {
        let mut datagrams = std::mem::take(&mut self.datagrams);
        let batch = |(group, span)| DatagramBatch { group, bytes: &datagrams[span] };
        let batches: ArrayVec<_, MAX_BATCHES> = self.batches.drain(..).map(batch).collect();
        let mut rest = &batches[..];
        while let Err(error) = self.transmitter.send(rest) {
            rest = &rest[error.train + 1..];
            self.count_failure(&error);
            if error.is_queue_full() {
                continue;
            }
            if matches!(error.cause.kind(), NetworkDown | NetworkUnreachable) {
                self.go_down(&error.cause);
            } else if self.warnings.allows(now) {
                log::warn!("cannot send on {}: {}", self.network.interface.name, error.cause);
            }
        }
        drop(batches);
        datagrams.clear();
        self.datagrams = datagrams;
        if self.has_dropped && self.drop_warnings.allows(now) {
            let name = &self.network.interface.name;
            log::warn!(
                "this host's own queue for {name} is full, and drops packets; lengthen it (the txqueuelen of \
                 {name}, or the limit of its qdisc), or lower --max-rate"
            );
        }
        self.has_dropped = false;
    }
}
