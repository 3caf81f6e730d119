use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use socket2::{SockAddr, Socket, Type};

use super::Interface;
use crate::sys::{self, Message};

/// Datagrams for one group that leave back to back.
#[derive(Clone, Copy, Debug)]
pub struct Train<'a> {
    /// Where they go.
    pub group: IpAddr,
    /// The datagrams, end to end. All but the last have the full size.
    pub bytes: &'a [u8],
}

impl Train<'_> {
    /// The most that the kernel cuts up in one go.
    pub const MAX_BYTES: usize = 65_000;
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
    datagram_bytes: usize,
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
        Ok(Self { socket, port, datagram_bytes, segmenting })
    }

    /// Sends the trains in order, with as few system calls as the platform allows.
    pub fn send(&mut self, trains: &[Train<'_>]) -> Result<(), SendError> {
        let mut sent = 0;
        while self.segmenting && sent < trains.len() {
            match self.send_some(trains[sent..].iter().copied()) {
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
        let mut datagrams = train.bytes.chunks(self.datagram_bytes);
        while datagrams.len() > 0 {
            let sent = self.send_some(datagrams.clone().map(|bytes| Train { bytes, ..*train }))?;
            datagrams.by_ref().take(sent).for_each(drop);
        }
        Ok(())
    }

    fn send_some<'a>(&self, trains: impl Iterator<Item = Train<'a>>) -> io::Result<usize> {
        /// More would save nothing: the call itself is a small part of the cost.
        const AT_ONCE: usize = 16;
        let (mut addressed, mut batch) =
            (ArrayVec::<_, AT_ONCE>::new(), ArrayVec::<_, AT_ONCE>::new());
        for Train { group, bytes } in trains.take(AT_ONCE) {
            addressed.push((SockAddr::from(SocketAddr::new(group, self.port)), bytes));
        }
        batch
            .extend(addressed.iter().map(|(to, bytes)| Message { to, bytes: IoSlice::new(bytes) }));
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

        transmitter.send(&[Train { group: interface.address, bytes: b"01234567" }]).unwrap();
        assert!(!transmitter.segmenting);
        for expected in [b"0123", b"4567"] {
            let mut buffer = [0; 16];
            let len = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], expected);
        }
    }
}
