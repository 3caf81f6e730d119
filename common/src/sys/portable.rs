//! Fallbacks for systems other than Linux, using only the standard library and socket2: one datagram a system call.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use mio::net::UdpSocket;
use socket2::Socket;

use super::{AddressState, SendMessage, SlotInfo};

/// Sends some of the messages, starting with the first, and returns how many it sent.
pub(crate) fn send_batch(socket: &Socket, messages: &[SendMessage<'_>]) -> io::Result<usize> {
    let Some(message) = messages.first() else { return Ok(0) };
    socket.send_to(&message.bytes, message.to).map(|_| 1)
}

/// Receives into equal slots of `buffer`, one for each element of `infos`, and returns how many it filled.
pub(crate) fn receive_batch(
    socket: &UdpSocket,
    buffer: &mut [u8],
    infos: &mut [SlotInfo],
) -> io::Result<usize> {
    let slot = buffer.len() / infos.len();
    let (len, from) = socket.recv_from(&mut buffer[..slot])?;
    infos[0] = SlotInfo { from: Some(from.ip()), len, segment: len, ..SlotInfo::default() };
    Ok(1)
}

/// Makes the kernel split each message into datagrams of `size` bytes (GSO). Zero turns that off.
pub(crate) fn set_segmentation(_socket: &Socket, _size: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Whether a send may have failed because the driver or tunnel cannot do GSO.
pub(crate) fn is_gso_error(_error: &io::Error) -> bool {
    false
}

/// Limits a socket to the groups that it joined itself, on the interface with this index, and turns on GRO and receive
/// timestamps. Systems other than Linux apply that limit by default, and get neither feature.
pub(crate) fn configure_listener(_socket: &Socket, _index: u32) -> io::Result<()> {
    Ok(())
}

/// Joins a group for one source, on the interface with this `index` and `local` address. For IPv6 this fallback joins
/// for all sources.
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

/// Makes a datagram that exceeds the path's MTU fail, instead of being fragmented.
pub(crate) fn forbid_fragments(_socket: &Socket) -> io::Result<()> {
    Ok(())
}

/// Sets `IP_RECVERR`. While it is on, a send fails if the interface's queue drops the datagram. An ICMP error then also
/// fails the next send, and stays in the socket's error queue until the option is turned off.
pub(crate) fn report_errors(_socket: &Socket, _is_on: bool) -> io::Result<()> {
    Ok(())
}

/// Whether a send failed because the interface's queue dropped it.
pub(crate) fn is_queue_full(_error: &io::Error) -> bool {
    false
}

/// How many datagrams the kernel has dropped because the socket's buffer was full.
pub(crate) fn overflow_count(_socket: &Socket) -> Option<u32> {
    None
}

/// Caps a TCP socket's interval between retransmits, and between zero-window probes, at `longest`.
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

/// The state of each IPv6 address, keyed by interface index and address.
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
pub fn lower_thread_priority() {}

/// Tells the service manager, if there is one, that the program is ready (`true`) or stopping (`false`).
pub(crate) fn notify_service_manager(_ready: bool) {}

/// Tells a service manager that the program is not hung.
pub fn feed_watchdog() {}
