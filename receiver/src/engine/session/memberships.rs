//! One title's multicast sockets, and the groups that they have joined.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Listing};
use fuzzycast_common::net::{GroupBlock, Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::{ByteSize, Moment};

use crate::catalogue::Offer;
use crate::engine::sockets::SocketFactory;

/// Packets are left in a socket for this long at most. It is a small part of the 300 ms guard in every wait.
const MAX_READ_DELAY: Duration = Duration::from_millis(20);
/// A join that has failed is tried again this often.
const RETRY: Duration = Duration::from_secs(1);

/// A socket, and the channels that it has joined.
struct GroupSocket {
    listener: Listener,
    channels: ChannelSet,
}

/// A failed join is recorded, not returned, since unicast may serve the viewer. The watchdog decides if it matters.
#[derive(Default)]
pub(super) struct Memberships {
    sockets: Vec<GroupSocket>,
    groups: Option<GroupBlock>,
    wanted: ChannelSet,
    failure: Option<String>,
    retry_at: Moment,
    /// How many datagrams overflowed the sockets that have since been closed.
    overflows: u64,
    warned_of_buffer: bool,
    max_read_delay: Duration,
}

impl Memberships {
    /// How long packets may be left in the sockets, with no risk of overflowing them.
    pub(super) fn max_read_delay(&self) -> Duration {
        self.max_read_delay
    }

    /// The channels that it has joined, or has tried to.
    pub(super) fn wanted(&self) -> ChannelSet {
        self.wanted
    }

    pub(super) fn has_joined(&self, channel: Channel) -> bool {
        self.sockets.iter().any(|socket| socket.channels.contains(channel))
    }

    /// Why the system refuses a channel that is wanted, if it does.
    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Joins and leaves until it is a member of just the `wanted` channels of `groups`.
    pub(super) fn update(
        &mut self,
        now: Moment,
        offer: &Offer,
        groups: Option<GroupBlock>,
        wanted: ChannelSet,
        factory: SocketFactory<'_>,
    ) {
        if self.groups != groups {
            self.groups = groups;
            self.close();
        }
        let is_retry_due = self.failure.is_some() && now >= self.retry_at;
        if wanted == self.wanted && !is_retry_due {
            return;
        }
        self.failure = None;
        self.retry_at = now + RETRY;
        let Some(groups) = groups else { return };
        self.wanted = wanted;
        let Some(interface) = &offer.interface else { return };
        // It leaves first, since a viewer's port may have no room for both.
        for GroupSocket { listener, channels } in &mut self.sockets {
            for channel in channels.without(wanted).iter() {
                // This fails where the interface has gone, and its memberships with it.
                let _ = listener.leave(groups.group(channel), interface);
                channels.set(channel, false);
            }
        }
        for channel in wanted.iter().filter(|channel| channel.0 < groups.count()) {
            if !self.has_joined(channel)
                && let Err(error) =
                    self.join(offer, interface, channel, groups.group(channel), factory)
            {
                let name = &interface.name;
                self.failure =
                    Some(format!("its groups {groups} cannot be joined on {name}: {error}"));
            }
        }
    }

    /// Joins on the first socket that the system allows another group, or else on a new one.
    fn join(
        &mut self,
        offer: &Offer,
        interface: &Interface,
        channel: Channel,
        group: IpAddr,
        factory: SocketFactory<'_>,
    ) -> io::Result<()> {
        let join = |socket: &mut GroupSocket| {
            let joined = socket.listener.join(group, interface, Some(offer.station.address));
            socket.channels.set(channel, joined.is_ok());
            joined
        };
        let has_room = |it: &&mut GroupSocket| it.channels.iter().count() < Listener::MAX_GROUPS;
        for socket in self.sockets.iter_mut().filter(has_room) {
            match join(socket) {
                Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => {}
                result => return result,
            }
        }
        let mut socket =
            GroupSocket { listener: factory.listen(interface)?, channels: ChannelSet::default() };
        self.size_buffer(&socket.listener, &offer.listing)?;
        join(&mut socket)?;
        self.sockets.push(socket);
        Ok(())
    }

    /// Asks for a buffer of half a second of the broadcast, to ride out a busy CPU, and warns if it gets under 50 ms.
    fn size_buffer(&mut self, listener: &Listener, listing: &Listing) -> io::Result<()> {
        let rate = listing.listening_rate();
        let wanted = ((rate.bps() / 8.0 / 2.0) as usize).clamp(1 << 20, 64 << 20);
        let granted = listener.grow_buffer(wanted)?;
        // A packet takes up to twice its size in the buffer, and packets may come at twice the usual rate. So this much
        // fills half of the buffer at most.
        self.max_read_delay = rate.time_for(granted as u64 / 8).min(MAX_READ_DELAY);
        if (granted as f64) < rate.bps() / 8.0 / 20.0 && !self.warned_of_buffer {
            self.warned_of_buffer = true;
            let granted = ByteSize(granted as u64);
            log::warn!(
                "the socket's buffer is {granted}, which is little for {rate}; as root, run: sysctl net.core.rmem_max={wanted}"
            );
        }
        Ok(())
    }

    /// Leaves everything. The next [`Self::update`] starts afresh.
    pub(super) fn close(&mut self) {
        self.overflows = self.overflows();
        self.wanted = ChannelSet::default();
        self.sockets.clear();
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(
        &self,
        buffer: &mut ReceiveBuffer,
        mut handle: impl FnMut(IpAddr, Duration, &[u8]),
    ) -> bool {
        let mut more = false;
        for GroupSocket { listener, .. } in &self.sockets {
            more |= listener.receive(buffer).unwrap_or(false);
            for (from, stamp, datagram) in buffer.stamped_datagrams() {
                handle(from, stamp, datagram);
            }
        }
        more
    }

    /// Datagrams that this host has dropped because a socket's buffer was full.
    pub(super) fn overflows(&self) -> u64 {
        let counts = self.sockets.iter().filter_map(|socket| socket.listener.overflow_count());
        self.overflows + counts.map(u64::from).sum::<u64>()
    }
}
