//! The sockets of one title, joined to the channels that it needs.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Listing};
use fuzzycast_common::net::{GroupBlock, Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::{ByteSize, Moment};

use super::Sockets;
use crate::catalogue::Offer;

/// A small part of the guard that every wait keeps for the receiver.
const MAX_PATIENCE: Duration = Duration::from_millis(20);
/// A join that has failed is tried again this often.
const RETRY: Duration = Duration::from_secs(1);

/// A socket, and the channels that it has joined.
struct Member {
    listener: Listener,
    channels: ChannelSet,
}

/// A failure to join is kept, not raised: unicast may carry the viewer, and the watchdog decides.
#[derive(Default)]
pub(super) struct Memberships {
    members: Vec<Member>,
    groups: Option<GroupBlock>,
    wanted: ChannelSet,
    failure: Option<String>,
    retry_at: Moment,
    /// Datagrams that sockets now closed had no room for.
    overflows: u64,
    warned_of_buffer: bool,
    /// How long packets may be left in the sockets.
    pub(super) patience: Duration,
}

impl Memberships {
    /// The channels that it has joined, or has tried to.
    pub(super) fn wanted(&self) -> ChannelSet {
        self.wanted
    }

    pub(super) fn has_joined(&self, channel: Channel) -> bool {
        self.members.iter().any(|member| member.channels.contains(channel))
    }

    /// Why the system refuses a channel that is wanted, if it does.
    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Joins and leaves until it hears just these channels of these groups.
    pub(super) fn tune(
        &mut self,
        now: Moment,
        offer: &Offer,
        groups: Option<GroupBlock>,
        wanted: ChannelSet,
        sockets: Sockets<'_>,
    ) {
        if std::mem::replace(&mut self.groups, groups) != groups {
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
        for Member { listener, channels } in &mut self.members {
            for channel in channels.without(wanted).iter() {
                // This fails where the interface has gone, and its memberships with it.
                let _ = listener.leave(groups.group(channel), interface);
                channels.set(channel, false);
            }
        }
        for channel in wanted.iter().filter(|channel| channel.0 < groups.count()) {
            if !self.has_joined(channel)
                && let Err(error) =
                    self.join(offer, interface, channel, groups.group(channel), sockets)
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
        sockets: Sockets<'_>,
    ) -> io::Result<()> {
        let join = |member: &mut Member| {
            let joined = member.listener.join(group, interface, Some(offer.station.address));
            member.channels.set(channel, joined.is_ok());
            joined
        };
        let has_room = |it: &&mut Member| it.channels.iter().count() < Listener::MAX_GROUPS;
        for member in self.members.iter_mut().filter(has_room) {
            match join(member) {
                Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => {}
                result => return result,
            }
        }
        let mut member =
            Member { listener: sockets.listen(interface)?, channels: ChannelSet::default() };
        self.size_buffer(&member.listener, &offer.listing)?;
        join(&mut member)?;
        self.members.push(member);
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
        self.members.clear();
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(
        &self,
        inbox: &mut ReceiveBuffer,
        mut handle: impl FnMut(IpAddr, Duration, &[u8]),
    ) -> bool {
        let mut more = false;
        for Member { listener, .. } in &self.members {
            more |= listener.receive(inbox).unwrap_or(false);
            for (from, stamp, datagram) in inbox.stamped_datagrams() {
                handle(from, stamp, datagram);
            }
        }
        more
    }

    /// Datagrams that this host has dropped for want of buffer.
    pub(super) fn overflows(&self) -> u64 {
        let counts = self.members.iter().filter_map(|member| member.listener.overflow_count());
        self.overflows + counts.map(u64::from).sum::<u64>()
    }
}
