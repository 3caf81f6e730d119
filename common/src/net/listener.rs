use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use mio::net::UdpSocket;
use socket2::InterfaceIndexOrAddress::Index;
use socket2::{SockRef, Socket, Type};

use super::{Family, Interface};
use crate::sys::{self, Arrival};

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
    /// Linux refuses more joins on one socket, unless `net.ipv4.igmp_max_memberships` is raised.
    pub const MAX_GROUPS: usize = 20;

    /// Binds `port`, which other programs may share, for groups on one interface, and has `poll`
    /// report arrivals as `token`.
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
        sys::tune_listener(&socket, interface.index)?;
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

    /// Asks for a buffer of at least `bytes`, and returns what the system gave.
    pub fn grow_buffer(&self, bytes: usize) -> io::Result<usize> {
        let socket = SockRef::from(&self.0);
        let mut asking = bytes;
        // Linux grants what it can. Other systems refuse a size over their limit.
        while asking > socket.recv_buffer_size()? && socket.set_recv_buffer_size(asking).is_err() {
            asking /= 2;
        }
        socket.recv_buffer_size()
    }

    /// Joins a group on an interface of the same family. A group in a source-specific range
    /// (RFC 4607) is joined for `source` alone. The interface is named by its index, which
    /// outlasts a change of address.
    ///
    /// A socket that may join no more gives [`io::ErrorKind::QuotaExceeded`].
    pub fn join(
        &self,
        group: IpAddr,
        interface: &Interface,
        source: Option<IpAddr>,
    ) -> io::Result<()> {
        let socket = SockRef::from(&self.0);
        let joined = match (group, interface.address, source.filter(|_| is_source_specific(group)))
        {
            (IpAddr::V4(group), IpAddr::V4(_), None) => {
                socket.join_multicast_v4_n(&group, &Index(interface.index))
            }
            (IpAddr::V6(group), IpAddr::V6(_), None) => {
                socket.join_multicast_v6(&group, interface.index)
            }
            (_, local, Some(source))
                if [local, source].map(Family::of) == [Family::of(group); 2] =>
            {
                sys::join_source(&socket, group, source, interface.index, local)
            }
            _ => Err(io::ErrorKind::AddrNotAvailable.into()),
        };
        joined.map_err(|error| match sys::membership_limit(&error) {
            Some(sysctl) => io::Error::new(
                io::ErrorKind::QuotaExceeded,
                format!("{error}; as root, raise the sysctl {sysctl}"),
            ),
            None => error,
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

    /// Fills `inbox` with what is waiting. `false` means that nothing was.
    pub fn receive(&self, inbox: &mut ReceiveBuffer) -> io::Result<bool> {
        inbox.filled = 0;
        match self.0.try_io(|| sys::receive_batch(&self.0, &mut inbox.buffer, &mut inbox.arrivals))
        {
            Ok(filled) => inbox.filled = filled,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Datagrams that this host dropped because the socket's buffer was full, where it says.
    pub fn overflow_count(&self) -> Option<u32> {
        sys::overflow_count(&SockRef::from(&self.0))
    }
}

/// Room for one batch of datagrams, used again for each batch.
pub struct ReceiveBuffer {
    buffer: Box<[u8]>,
    arrivals: [Arrival; Self::SLOTS],
    filled: usize,
}

impl ReceiveBuffer {
    const SLOTS: usize = 32;
    /// The kernel may join datagrams up to 64 KiB. Pages that it never writes cost nothing. With a
    /// packet's length more, the slots do not all start in one set of the CPU's cache.
    const SLOT_BYTES: usize = (1 << 16) + 1536;

    /// The datagrams of the last batch, each with where it came from.
    pub fn datagrams(&self) -> impl Iterator<Item = (IpAddr, &[u8])> {
        self.stamped_datagrams().map(|(from, _, datagram)| (from, datagram))
    }

    /// The same, with when each arrived. Those times are by a clock of the system's, and are all zero on
    /// systems other than Linux.
    pub fn stamped_datagrams(&self) -> impl Iterator<Item = (IpAddr, Duration, &[u8])> {
        let slots = self.buffer.chunks_exact(Self::SLOT_BYTES).zip(&self.arrivals[..self.filled]);
        slots.flat_map(|(slot, arrival)| {
            slot[..arrival.len]
                .chunks(arrival.segment.max(1))
                .filter_map(|datagram| Some((arrival.from?, arrival.stamp, datagram)))
        })
    }
}

impl Default for ReceiveBuffer {
    fn default() -> Self {
        let buffer = vec![0; Self::SLOTS * Self::SLOT_BYTES].into();
        Self { buffer, arrivals: [Arrival::default(); Self::SLOTS], filled: 0 }
    }
}
