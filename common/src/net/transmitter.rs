//! The socket that sends to multicast groups, with UDP segmentation offload (GSO) where that works.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use socket2::{SockAddr, Socket, Type};

use super::Interface;
use crate::sys::{self, SendMessage};

/// Datagrams for one group that leave back to back.
#[derive(Clone, Copy, Debug)]
pub struct DatagramBatch<'a> {
    /// The destination group.
    pub group: IpAddr,
    /// The datagrams, concatenated. All but the last have the socket's full datagram size.
    pub bytes: &'a [u8],
}

impl DatagramBatch<'_> {
    /// The most bytes in a batch: GSO takes it as one UDP datagram, which must be under 64 KiB.
    pub const MAX_BYTES: usize = 65_000;
}

/// A batch that could not be sent. The batches before it were.
#[derive(Debug)]
pub struct SendError {
    /// The index of the failed batch.
    pub train: usize,
    /// The error from the system call.
    pub cause: io::Error,
}

impl SendError {
    /// Whether this host's transmit queue for the interface dropped some or all of the batch.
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
    /// Whether the kernel splits each batch into datagrams (GSO).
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

    /// Sends the batches in order, with as few system calls as the platform allows.
    pub fn send(&mut self, batches: &[DatagramBatch<'_>]) -> Result<(), SendError> {
        let mut sent = 0;
        while self.segmenting && sent < batches.len() {
            match self.send_some(batches[sent..].iter().copied()) {
                Ok(count) => sent += count,
                // Some drivers and tunnels accept the option and then fail every send.
                Err(cause) if sys::is_gso_error(&cause) => {
                    log::info!("sending without GSO, which failed: {cause}");
                    self.segmenting = false;
                    sys::set_segmentation(&self.socket, 0)
                        .map_err(|cause| SendError { train: sent, cause })?;
                }
                Err(cause) => return Err(SendError { train: sent, cause }),
            }
        }
        for (index, batch) in batches.iter().enumerate().skip(sent) {
            self.send_singly(batch).map_err(|cause| SendError { train: index, cause })?;
        }
        Ok(())
    }

    /// Sends a batch without GSO. If the transmit queue drops a datagram, the rest are sent before the error is
    /// returned.
    fn send_singly(&self, batch: &DatagramBatch<'_>) -> io::Result<()> {
        let mut datagrams = batch.bytes.chunks(self.datagram_bytes);
        let mut outcome = Ok(());
        while datagrams.len() > 0 {
            match self.send_some(datagrams.clone().map(|bytes| DatagramBatch { bytes, ..*batch })) {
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

    /// Makes one attempt, and returns how many batches it sent. If a batch fails after others have gone, the kernel
    /// reports only their count, so the caller's next call tries the failed one again.
    fn send_some<'a>(&self, batches: impl Iterator<Item = DatagramBatch<'a>>) -> io::Result<usize> {
        /// The most batches in one system call. More would save nothing, since the call is a small part of the cost.
        const AT_ONCE: usize = 16;
        let to = |group| SockAddr::from(SocketAddr::new(group, self.port));
        let addressed: ArrayVec<_, AT_ONCE> =
            batches.take(AT_ONCE).map(|batch| (to(batch.group), batch.bytes)).collect();
        let messages: ArrayVec<_, AT_ONCE> =
            addressed.iter().map(|(to, it)| SendMessage { to, bytes: IoSlice::new(it) }).collect();
        match sys::send_batch(&self.socket, &messages) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
            Err(error) if !sys::is_queue_full(&error) => self.send_without_reports(&messages),
            result => result,
        }
    }

    /// Retries a failed send with error reporting off. The failure may have been an ICMP error for an earlier packet,
    /// which any host can cause. With reporting off the kernel ignores those, so a second failure belongs to this send.
    fn send_without_reports(&self, messages: &[SendMessage<'_>]) -> io::Result<usize> {
        sys::report_errors(&self.socket, false)?;
        self.socket.take_error()?;
        let result = sys::send_batch(&self.socket, messages);
        sys::report_errors(&self.socket, true)?;
        result
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_batch_that_gso_fails_is_sent_again_without_it() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        let interface = Interface::select(Some("127.0.0.1")).unwrap().remove(0);
        let port = receiver.local_addr().unwrap().port();
        let mut transmitter = Transmitter::open(&interface, port, 1, 4).unwrap();
        assert!(transmitter.segmenting);
        // GSO needs checksums, so without them every segmented send fails with EINVAL.
        const SO_NO_CHECK: libc::c_int = 11;
        sys::set_option(&transmitter.socket, libc::SOL_SOCKET, SO_NO_CHECK, 1).unwrap();

        let batch = DatagramBatch { group: interface.address, bytes: b"01234567" };
        transmitter.send(&[batch]).unwrap();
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
            // A connected socket refuses datagrams from other peers, which get an ICMP port unreachable.
            receiver.connect(receiver.local_addr().unwrap()).unwrap();
            let batch = DatagramBatch { group: interface.address, bytes: b"0123" };
            for _ in 0..1000 {
                transmitter.send(&[batch]).unwrap();
                transmitter.send(&[batch; 3]).unwrap();
            }
        }
    }
}
