use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use socket2::{SockAddr, Socket, Type};

use super::Interface;
use crate::sys::{self, Message};

/// Datagrams for one group that leave back to back.
#[derive(Clone, Copy, Debug)]
pub struct DatagramBatch<'a> {
    /// Where they go.
    pub group: IpAddr,
    /// The datagrams, end to end. All but the last have the full size.
    pub bytes: &'a [u8],
}

impl DatagramBatch<'_> {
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

impl SendError {
    /// Whether this host's own queue for the interface dropped some or all of the train.
    pub fn is_queue_full(&self) -> bool {
        sys::is_queue_full(&self.cause)
    }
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
        sys::report_errors(&socket, true)?;
        socket.bind(&interface.socket_address(0).into())?;
        let segmenting = sys::set_segmentation(&socket, datagram_bytes).is_ok();
        Ok(Self { socket, port, datagram_bytes, segmenting })
    }

    /// Sends the trains in order, with as few system calls as the platform allows.
    pub fn send(&mut self, trains: &[DatagramBatch<'_>]) -> Result<(), SendError> {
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

    /// A datagram that the queue drops fails the train, but the rest are still sent.
    fn send_singly(&self, train: &DatagramBatch<'_>) -> io::Result<()> {
        let (mut datagrams, mut outcome) = (train.bytes.chunks(self.datagram_bytes), Ok(()));
        while datagrams.len() > 0 {
            match self.send_some(datagrams.clone().map(|bytes| DatagramBatch { bytes, ..*train })) {
                Ok(sent) => datagrams.by_ref().take(sent).for_each(drop),
                Err(error) if sys::is_queue_full(&error) => {
                    datagrams.next();
                    outcome = Err(error);
                }
                Err(error) => return Err(error),
            }
        }
        outcome
    }

    /// Says how many were sent. If one fails after others, the system gives only their count, so the
    /// caller's next call tries that one again.
    fn send_some<'a>(&self, trains: impl Iterator<Item = DatagramBatch<'a>>) -> io::Result<usize> {
        /// More would save nothing: the call itself is a small part of the cost.
        const AT_ONCE: usize = 16;
        let (mut addressed, mut batch) =
            (ArrayVec::<_, AT_ONCE>::new(), ArrayVec::<_, AT_ONCE>::new());
        for DatagramBatch { group, bytes } in trains.take(AT_ONCE) {
            addressed.push((SockAddr::from(SocketAddr::new(group, self.port)), bytes));
        }
        batch
            .extend(addressed.iter().map(|(to, bytes)| Message { to, bytes: IoSlice::new(bytes) }));
        match sys::send_batch(&self.socket, &batch) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
            Err(error) if !sys::is_queue_full(&error) => self.send_without_reports(&batch),
            result => result,
        }
    }

    /// The failure of a send may be an ICMP error about an earlier one, which any host can cause. With
    /// reports off the kernel ignores those, so a second failure is this send's own.
    fn send_without_reports(&self, batch: &[Message<'_>]) -> io::Result<usize> {
        sys::report_errors(&self.socket, false)?;
        self.socket.take_error()?;
        let result = sys::send_batch(&self.socket, batch);
        sys::report_errors(&self.socket, true)?;
        result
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

        transmitter
            .send(&[DatagramBatch { group: interface.address, bytes: b"01234567" }])
            .unwrap();
        assert!(!transmitter.segmenting);
        for expected in [b"0123", b"4567"] {
            let mut buffer = [0; 16];
            let len = receiver.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..len], expected);
        }
    }

    #[test]
    fn an_icmp_error_fails_no_later_send() {
        for address in ["127.0.0.1", "::1"] {
            // Some hosts have IPv6 turned off.
            let Ok(receiver) = UdpSocket::bind((address, 0)) else { continue };
            let interface = Interface::select(Some(address)).unwrap().remove(0);
            let port = receiver.local_addr().unwrap().port();
            let mut transmitter = Transmitter::open(&interface, port, 1, 4).unwrap();
            // A connected socket takes nothing from others, who are told that the port is unreachable.
            receiver.connect(receiver.local_addr().unwrap()).unwrap();
            let train = DatagramBatch { group: interface.address, bytes: b"0123" };
            for _ in 0..1000 {
                transmitter.send(&[train]).unwrap();
                transmitter.send(&[train; 3]).unwrap();
            }
        }
    }
}
