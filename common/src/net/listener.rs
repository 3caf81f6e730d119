//! The socket that joins multicast groups and receives their datagrams in batches.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use mio::net::UdpSocket;
use socket2::InterfaceIndexOrAddress::Index;
use socket2::{SockRef, Socket, Type};

use super::{Family, Interface};
use crate::sys::{self, SlotInfo};

fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

/// A socket that receives the groups that it joined, and no others.
#[derive(Debug)]
pub struct Listener(UdpSocket);

impl Listener {
    /// The most groups that Linux lets one socket join, unless `net.ipv4.igmp_max_memberships` is raised.
    pub const MAX_GROUPS: usize = 20;

    /// Binds `port`, which other programs may share, for groups on one interface. Registers with `poll` as `token`.
    pub fn open(
        interface: &Interface,
        port: u16,
        poll: &mio::Registry,
        token: mio::Token,
    ) -> io::Result<Self> {
        let family = interface.family();
        let socket = Socket::new(family.domain(), Type::DGRAM, None)?;
        socket.set_reuse_address(true)?;
        #[cfg(all(unix, not(target_os = "linux")))]
        socket.set_reuse_port(true)?;
        socket.set_nonblocking(true)?;
        sys::configure_listener(&socket, interface.index)?;
        let any = match family {
            Family::V4 => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            Family::V6 => {
                socket.set_only_v6(true)?;
                Ipv6Addr::UNSPECIFIED.into()
            }
        };
        socket.bind(&SocketAddr::new(any, port).into())?;
        let mut socket = UdpSocket::from_std(socket.into());
        poll.register(&mut socket, token, mio::Interest::READABLE)?;
        Ok(Self(socket))
    }

    /// Tries to enlarge the kernel's receive buffer to `bytes`, and returns its resulting size.
    pub fn grow_buffer(&self, bytes: usize) -> io::Result<usize> {
        let socket = SockRef::from(&self.0);
        let mut asking = bytes;
        // Linux caps the size silently. Other systems refuse a size over their limit, so try smaller ones.
        while asking > socket.recv_buffer_size()? && socket.set_recv_buffer_size(asking).is_err() {
            asking /= 2;
        }
        socket.recv_buffer_size()
    }

    /// Joins a group on an interface of the same family. A group in a source-specific range (RFC 4607) is joined for
    /// `source` alone. The interface is given to the kernel by index, which stays valid if its address changes.
    ///
    /// Fails with [`io::ErrorKind::QuotaExceeded`] if this socket may join no more groups.
    pub fn join(
        &self,
        group: IpAddr,
        interface: &Interface,
        source: Option<IpAddr>,
    ) -> io::Result<()> {
        let socket = SockRef::from(&self.0);
        let family = Family::of(group);
        let source = if is_source_specific(group) { source } else { None };
        let joined = match (group, interface.address, source) {
            (IpAddr::V4(group), IpAddr::V4(_), None) => {
                socket.join_multicast_v4_n(&group, &Index(interface.index))
            }
            (IpAddr::V6(group), IpAddr::V6(_), None) => {
                socket.join_multicast_v6(&group, interface.index)
            }
            (_, local, Some(source))
                if Family::of(local) == family && Family::of(source) == family =>
            {
                sys::join_source(&socket, group, source, interface.index, local)
            }
            _ => Err(io::ErrorKind::AddrNotAvailable.into()),
        };
        joined.map_err(|error| {
            let Some(sysctl) = sys::membership_limit(&error) else { return error };
            let message = format!("{error}; as root, raise the sysctl {sysctl}");
            io::Error::new(io::ErrorKind::QuotaExceeded, message)
        })
    }

    /// Undoes [`Self::join`].
    pub fn leave(&self, group: IpAddr, interface: &Interface) -> io::Result<()> {
        match (group, interface.address) {
            (IpAddr::V4(group), IpAddr::V4(_)) => {
                SockRef::from(&self.0).leave_multicast_v4_n(&group, &Index(interface.index))
            }
            (IpAddr::V6(group), IpAddr::V6(_)) => {
                self.0.leave_multicast_v6(&group, interface.index)
            }
            _ => Err(io::ErrorKind::AddrNotAvailable.into()),
        }
    }

    /// Replaces the contents of `batch` with waiting datagrams. Returns `false` if the socket was empty.
    pub fn receive(&self, batch: &mut ReceiveBuffer) -> io::Result<bool> {
        batch.filled = 0;
        match self.0.try_io(|| sys::receive_batch(&self.0, &mut batch.buffer, &mut batch.infos)) {
            Ok(filled) => batch.filled = filled,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// How many datagrams the kernel has dropped because the socket's buffer was full; `None` if it does not say.
    pub fn overflow_count(&self) -> Option<u32> {
        sys::overflow_count(&SockRef::from(&self.0))
    }
}

/// A reusable buffer for one batch of received datagrams.
pub struct ReceiveBuffer {
    buffer: Box<[u8]>,
    infos: [SlotInfo; Self::SLOTS],
    filled: usize,
}

impl ReceiveBuffer {
    const SLOTS: usize = 32;
    /// GRO may coalesce up to 64 KiB into a slot; pages that are never written cost no memory. The extra 1536 bytes
    /// keep the slots from all starting in the same set of the CPU's cache.
    const SLOT_BYTES: usize = (1 << 16) + 1536;

    /// The datagrams of the last batch, each with its source address.
    pub fn datagrams(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.stamped_datagrams().map(|(from, _, datagram)| (from, datagram))
    }

    /// As [`Self::datagrams`], with the kernel's wall-clock receive timestamps. Those are zero except on Linux.
    pub fn stamped_datagrams(&self) -> impl Iterator<Item = (IpAddr, Duration, &[u8])> {
        let slots = self.buffer.chunks_exact(Self::SLOT_BYTES).zip(&self.infos[..self.filled]);
        slots.flat_map(|(slot, info)| {
            slot[..info.len]
                .chunks(info.segment.max(1))
                .filter_map(|datagram| Some((info.from?, info.stamp, datagram)))
        })
    }
}

impl Default for ReceiveBuffer {
    fn default() -> Self {
        let buffer = vec![0; Self::SLOTS * Self::SLOT_BYTES].into();
        Self { buffer, infos: [SlotInfo::default(); Self::SLOTS], filled: 0 }
    }
}
