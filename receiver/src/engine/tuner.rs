//! The sockets of one title, joined to the channels that it needs.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::catalogue::{ChannelSet, Listing};
use fuzzycast_common::net::{GroupBlock, Inbox, Interface, Listener};
use fuzzycast_common::units::ByteSize;

use super::Sockets;
use crate::catalogue::Offer;

/// A small part of the guard that every wait keeps for the receiver.
const MAX_PATIENCE: Duration = Duration::from_millis(20);

/// A failure to join is kept, not raised: unicast may carry the viewer, and the watchdog decides.
#[derive(Default)]
pub(super) struct Tuner {
    listeners: Vec<Listener>,
    groups: Option<GroupBlock>,
    wanted: ChannelSet,
    failure: Option<String>,
    /// Datagrams that sockets now closed had no room for.
    overflows: u64,
    warned_of_buffer: bool,
    /// How long packets may be left in the sockets.
    pub(super) patience: Duration,
}

impl Tuner {
    /// The channels that it has joined, or has tried to.
    pub(super) fn wanted(&self) -> ChannelSet {
        self.wanted
    }

    /// Why the last join failed.
    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Joins and leaves until it hears just these channels of these groups.
    pub(super) fn tune(
        &mut self,
        offer: &Offer,
        groups: Option<GroupBlock>,
        wanted: ChannelSet,
        sockets: Sockets<'_>,
    ) {
        if std::mem::replace(&mut self.groups, groups) != groups {
            self.close();
        }
        let Some(groups) = groups.filter(|_| wanted != self.wanted) else { return };
        self.failure = match &offer.interface {
            Some(interface) => {
                self.retune(offer, groups, interface, wanted, sockets).err().map(|error| {
                    format!("its groups {groups} cannot be joined on {}: {error}", interface.name)
                })
            }
            None => Some("no interface here leads to its sender".into()),
        };
        self.wanted = wanted;
    }

    /// It leaves first, since a viewer's port may have no room for both.
    fn retune(
        &mut self,
        offer: &Offer,
        groups: GroupBlock,
        interface: &Interface,
        wanted: ChannelSet,
        sockets: Sockets<'_>,
    ) -> io::Result<()> {
        for (channels, join) in
            [(self.wanted.without(wanted), false), (wanted.without(self.wanted), true)]
        {
            for channel in channels.iter().filter(|channel| channel.0 < groups.count()) {
                let place = channel.as_usize() / Listener::MAX_GROUPS;
                while self.listeners.len() <= place {
                    let listener = sockets.listen(interface)?;
                    self.size_buffer(&listener, &offer.listing)?;
                    self.listeners.push(listener);
                }
                let (listener, group) = (&self.listeners[place], groups.group(channel));
                if join {
                    listener.join(group, interface, Some(offer.station.address))
                } else {
                    listener.leave(group, interface)
                }?;
            }
        }
        Ok(())
    }

    /// Asks for half a second of the broadcast, to ride out a busy CPU. Under a twentieth is trouble.
    fn size_buffer(&mut self, listener: &Listener, listing: &Listing) -> io::Result<()> {
        let rate = listing.listening_rate();
        let wanted = ((rate.bps() / 8.0 / 2.0) as usize).clamp(1 << 20, 64 << 20);
        let granted = listener.grow_buffer(wanted)?;
        // Packets take up to twice their size there, and may come at twice the usual rate.
        self.patience = rate.time_for(granted as u64 / 8).min(MAX_PATIENCE);
        if (granted as f64) < rate.bps() / 8.0 / 20.0
            && !std::mem::replace(&mut self.warned_of_buffer, true)
        {
            let granted = ByteSize(granted as u64);
            log::warn!(
                "the socket's buffer is {granted}, which is little for {rate}; as root, run: sysctl net.core.rmem_max={wanted}"
            );
        }
        Ok(())
    }

    /// Leaves everything. The next [`Self::tune`] starts afresh.
    pub(super) fn close(&mut self) {
        (self.overflows, self.wanted) = (self.overflows(), ChannelSet::default());
        self.listeners.clear();
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(
        &self,
        inbox: &mut Inbox,
        mut handle: impl FnMut(IpAddr, Duration, &[u8]),
    ) -> bool {
        let mut more = false;
        for listener in &self.listeners {
            more |= listener.receive(inbox).unwrap_or(false);
            for (from, stamp, datagram) in inbox.stamped_datagrams() {
                handle(from, stamp, datagram);
            }
        }
        more
    }

    /// Datagrams that this host has dropped for want of buffer.
    pub(super) fn overflows(&self) -> u64 {
        self.overflows
            + self.listeners.iter().filter_map(Listener::overflow_count).map(u64::from).sum::<u64>()
    }
}
