use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use socket2::{SockAddr, Socket, Type};

use super::Interface;
use crate::sys::{self, BATCH, Message};

/// Packets for one group that leave back to back. All but the last have the full size.
#[derive(Debug)]
pub struct Train<'a> {
    /// Where they go, from [`Transmitter::address`].
    pub to: SockAddr,
    /// Each packet's header, its part of the seal, and its part of the frame.
    pub packets: &'a [[IoSlice<'a>; 3]],
}

/// A train that could not be sent. Those before it were.
#[derive(Debug)]
pub struct SendError {
    /// Its place among the trains.
    pub train: usize,
    /// What the system said.
    pub cause: io::Error,
}

/// A socket that sends to groups through one interface.
#[derive(Debug)]
pub struct Transmitter {
    socket: Socket,
    port: u16,
    /// Whether the kernel cuts a train into packets (GSO).
    segmenting: bool,
}

impl Transmitter {
    /// Opens a socket for datagrams of at most `datagram_bytes`.
    pub fn open(
        interface: &Interface,
        port: u16,
        ttl: u8,
        datagram_bytes: usize,
    ) -> io::Result<Self> {
        let socket = Socket::new(interface.family().domain(), Type::DGRAM, None)?;
        match interface.address {
            IpAddr::V4(address) => {
                socket.set_multicast_if_v4(&address)?;
                socket.set_multicast_ttl_v4(ttl.into())?;
            }
            IpAddr::V6(_) => {
                socket.set_multicast_if_v6(interface.index)?;
                socket.set_multicast_hops_v6(ttl.into())?;
            }
        }
        sys::forbid_fragments(&socket)?;
        socket.bind(&interface.socket_address(0).into())?;
        let segmenting = sys::set_segmentation(&socket, datagram_bytes).is_ok();
        Ok(Self { socket, port, segmenting })
    }

    /// The address of a group, for a [`Train`].
    pub fn address(&self, group: IpAddr) -> SockAddr {
        SocketAddr::new(group, self.port).into()
    }

    /// Sends the trains in order, with as few system calls as the platform allows.
    pub fn send(&mut self, trains: &[Train<'_>]) -> Result<(), SendError> {
        let mut sent = 0;
        while self.segmenting && sent < trains.len() {
            let messages = trains[sent..]
                .iter()
                .map(|train| Message { to: &train.to, parts: train.packets.as_flattened() });
            match self.send_some(messages) {
                Ok(count) => sent += count,
                // Some drivers and tunnels accept the option and then fail every send.
                Err(cause) if sys::blames_segmentation(&cause) => {
                    log::info!("sending without GSO, which failed: {cause}");
                    self.segmenting = false;
                    sys::set_segmentation(&self.socket, 0)
                        .map_err(|cause| SendError { train: sent, cause })?;
                }
                Err(cause) => return Err(SendError { train: sent, cause }),
            }
        }
        for (place, train) in trains.iter().enumerate().skip(sent) {
            self.send_singly(train).map_err(|cause| SendError { train: place, cause })?;
        }
        Ok(())
    }

    fn send_singly(&self, train: &Train<'_>) -> io::Result<()> {
        let mut packets = train.packets;
        while !packets.is_empty() {
            let sent =
                self.send_some(packets.iter().map(|parts| Message { to: &train.to, parts }))?;
            packets = &packets[sent..];
        }
        Ok(())
    }

    fn send_some<'a>(&self, messages: impl Iterator<Item = Message<'a>>) -> io::Result<usize> {
        let batch: ArrayVec<_, BATCH> = messages.take(BATCH).collect();
        match sys::send_batch(&self.socket, &batch) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
            result => result,
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_train_that_gso_fails_is_sent_again_without_it() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        let interface = Interface::select(Some("127.0.0.1")).unwrap().remove(0);
        let mut transmitter =
            Transmitter::open(&interface, receiver.local_addr().unwrap().port(), 1, 4).unwrap();
        assert!(transmitter.segmenting);
        // GSO needs checksums, so without them every segmented send fails with EINVAL.
        const SO_NO_CHECK: libc::c_int = 11;
        sys::set_option(&transmitter.socket, libc::SOL_SOCKET, SO_NO_CHECK, 1).unwrap();

        let packets = [b"0123", b"4567"].map(|bytes| [&bytes[..], &[], &[]].map(IoSlice::new));
        transmitter
            .send(&[Train { to: transmitter.address(interface.address), packets: &packets }])
            .unwrap();
        assert!(!transmitter.segmenting);
        for expected in [b"0123", b"4567"] {
            let mut buffer = [0; 16];
            let len = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], expected);
        }
    }
}
