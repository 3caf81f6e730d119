//! One datagram a call, with nothing but the standard library and socket2.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use mio::net::UdpSocket;
use socket2::Socket;

use super::{AddressState, Arrival, Message};

/// Sends some of the messages, from the first, and says how many.
pub(crate) fn send_batch(socket: &Socket, messages: &[Message<'_>]) -> io::Result<usize> {
    let Some(message) = messages.first() else { return Ok(0) };
    socket.send_to(&message.bytes, message.to).map(|_| 1)
}

/// Fills equal slots of `buffer`, one for each of `arrivals`, and says how many.
pub(crate) fn receive_batch(
    socket: &UdpSocket,
    buffer: &mut [u8],
    arrivals: &mut [Arrival],
) -> io::Result<usize> {
    let slot = buffer.len() / arrivals.len();
    let (len, from) = socket.recv_from(&mut buffer[..slot])?;
    arrivals[0] = Arrival { from: Some(from.ip()), len, segment: len, ..Arrival::default() };
    Ok(1)
}

/// Has the kernel cut each message into datagrams of `size` bytes; zero turns that off.
pub(crate) fn set_segmentation(_socket: &Socket, _size: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Whether a send failed because the path cannot do segmentation.
pub(crate) fn blames_segmentation(_error: &io::Error) -> bool {
    false
}

/// Limits a socket to the groups that it joined itself on the interface with that index, and has the
/// kernel join datagrams and stamp their arrival. Other systems do the first by default, and not the rest.
pub(crate) fn tune_listener(_socket: &Socket, _index: u32) -> io::Result<()> {
    Ok(())
}

/// Joins a group for one source, on the interface with that index and that `local` address. Where
/// that is not possible, it joins for all.
pub(crate) fn join_source(
    socket: &Socket,
    group: IpAddr,
    source: IpAddr,
    index: u32,
    local: IpAddr,
) -> io::Result<()> {
    match (group, source, local) {
        (IpAddr::V4(group), IpAddr::V4(source), IpAddr::V4(local)) => {
            socket.join_ssm_v4(&source, &group, &local)
        }
        (IpAddr::V6(group), ..) => socket.join_multicast_v6(&group, index),
        _ => Err(io::ErrorKind::AddrNotAvailable.into()),
    }
}

/// If a join failed because its socket has too many groups, the sysctl that limits them.
pub(crate) fn membership_limit(_error: &io::Error) -> Option<&'static str> {
    None
}

/// Has a datagram that is too large for the path fail, instead of being cut up.
pub(crate) fn forbid_fragments(_socket: &Socket) -> io::Result<()> {
    Ok(())
}

/// While it is on, a send fails if the interface's queue drops it. An ICMP error then also fails the
/// next send, and is kept in the socket's error queue, which turning it off empties.
pub(crate) fn report_errors(_socket: &Socket, _is_on: bool) -> io::Result<()> {
    Ok(())
}

/// Whether a send failed because the interface's queue dropped it.
pub(crate) fn is_queue_full(_error: &io::Error) -> bool {
    false
}

/// Datagrams that the kernel dropped because the socket's buffer was full.
pub(crate) fn overflow_count(_socket: &Socket) -> Option<u32> {
    None
}

/// Has a TCP socket leave no more than this between retransmits, or probes of a shut window.
pub(crate) fn limit_backoff(_socket: &Socket, _longest: Duration) {}

/// The time since a TCP socket's peer last acknowledged anything, if two or more retransmits or
/// probes have been sent meanwhile.
pub(crate) fn unanswered_for(_socket: &Socket) -> Option<Duration> {
    None
}

/// The interface's MTU.
pub(crate) fn interface_mtu(_name: &str) -> Option<u32> {
    None
}

/// The state of each IPv6 address, by its interface's index and itself.
pub(crate) fn address_states() -> HashMap<(u32, IpAddr), AddressState> {
    HashMap::new()
}

/// The interface's speed in megabits a second.
pub(crate) fn interface_speed(_name: &str) -> Option<u32> {
    None
}

/// The bytes that an ordinary user can still write on a file's disk.
pub fn disk_room(_file: &File) -> Option<u64> {
    None
}

/// Allocates disk blocks for `len` bytes at `offset`, which is the end of the file.
pub(crate) fn reserve(mut file: &File, offset: u64, len: u64) -> io::Result<()> {
    file.seek(io::SeekFrom::Start(offset))?;
    io::copy(&mut io::repeat(0).take(len), &mut file).map(drop)
}

/// Brings a span of a file into the page cache, by reading it.
pub fn prefetch(file: &File, span: Range<u64>) {
    let _ = super::read_exact_at(file, &mut vec![0; (span.end - span.start) as usize], span.start);
}

/// Lowers the priority of the calling thread, where that is possible.
pub fn give_way() {}

/// Says that the program is ready, or else that it is stopping, if a service manager started it.
pub(crate) fn tell_service_manager(_ready: bool) {}

/// Tells a service manager that the program is not hung.
pub fn feed_watchdog() {}
