//! The Linux system calls, including batched I/O: sendmmsg, recvmmsg, GSO and GRO. `portable` documents each function.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{io, mem, ptr};

use arrayvec::ArrayVec;
use libc::c_int;
use mio::net::UdpSocket;
use socket2::{Domain, SockAddr, Socket, Type};

use super::{AddressState, SendMessage, SlotInfo};

/// The most messages in one call of `send_batch` or `receive_batch`.
const BATCH: usize = 32;

/// Turns a system call's negative result into the error in `errno`.
fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn empty_header() -> libc::mmsghdr {
    // SAFETY: a C struct of integers and pointers, for which zero means "none".
    unsafe { mem::zeroed() }
}

pub(crate) fn send_batch(socket: &Socket, messages: &[SendMessage<'_>]) -> io::Result<usize> {
    let header = |message: &SendMessage<'_>| {
        let mut header = empty_header();
        header.msg_hdr.msg_name = message.to.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = message.to.len();
        header.msg_hdr.msg_iov = ptr::from_ref(&message.bytes).cast_mut().cast();
        header.msg_hdr.msg_iovlen = 1;
        header
    };
    let mut headers: ArrayVec<_, BATCH> = messages.iter().take(BATCH).map(header).collect();
    let count = headers.len() as _;
    // SAFETY: the headers point into `messages`, which outlives the call and is only read.
    // `IoSlice` has the layout of `iovec`.
    checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) })
}

/// Room for a receive timestamp and a GRO segment size as control messages. `usize` aligns it for `cmsghdr`.
type ControlBuffer = [usize; 16];

/// A received message's kernel timestamp, and its segment size if GRO coalesced several datagrams into it.
///
/// # Safety
/// The kernel must have filled `header`, and its control buffer must still be there.
unsafe fn read_control(header: &libc::msghdr) -> (Duration, Option<usize>) {
    let mut stamp = Duration::ZERO;
    let mut segment = None;
    // SAFETY: these macros stay within the control buffer, and each type of message has the data that
    // is read for it.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(message) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data.cast::<libc::timespec>().read_unaligned();
                    stamp = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    segment = Some(data.cast::<c_int>().read_unaligned() as usize);
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    (stamp, segment)
}

pub(crate) fn receive_batch(
    socket: &UdpSocket,
    buffer: &mut [u8],
    infos: &mut [SlotInfo],
) -> io::Result<usize> {
    let slots = buffer.chunks_exact_mut(buffer.len() / infos.len());
    let mut slots: ArrayVec<_, BATCH> = slots.take(BATCH).map(io::IoSliceMut::new).collect();
    // SAFETY: C structs of integers.
    let mut extras: [(ControlBuffer, libc::sockaddr_in6); BATCH] = unsafe { mem::zeroed() };
    let mut headers = ArrayVec::<_, BATCH>::new();
    for (slot, (control, name)) in slots.iter_mut().zip(&mut extras) {
        let mut header = empty_header();
        header.msg_hdr.msg_name = ptr::from_mut(name).cast();
        header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
        header.msg_hdr.msg_iov = ptr::from_mut(slot).cast();
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = ptr::from_mut(control).cast();
        header.msg_hdr.msg_controllen = size_of::<ControlBuffer>() as _;
        headers.push(header);
    }
    let (fd, count) = (socket.as_raw_fd(), headers.len() as _);
    // SAFETY: each header points to a slot, an address and a control buffer of its own, with their lengths,
    // and all outlive the call. `IoSliceMut` has the layout of `iovec`.
    let filled = checked(unsafe {
        libc::recvmmsg(fd, headers.as_mut_ptr(), count, libc::MSG_WAITFORONE as _, ptr::null_mut())
    })?;
    for (place, (info, header)) in infos.iter_mut().zip(&headers[..filled]).enumerate() {
        let len = header.msg_len as usize;
        // SAFETY: the call has filled this header, whose control buffer is in `extras`.
        let (stamp, segment) = unsafe { read_control(&header.msg_hdr) };
        let name = &extras[place].1;
        // `name` really holds a `sockaddr_in` for IPv4, whose address has the offset of `sin6_flowinfo`.
        let from = match c_int::from(name.sin6_family) {
            libc::AF_INET => IpAddr::from(name.sin6_flowinfo.to_ne_bytes()),
            _ => name.sin6_addr.s6_addr.into(),
        };
        *info = SlotInfo { from: Some(from), len, segment: segment.unwrap_or(len), stamp };
    }
    Ok(filled)
}

pub(crate) fn set_option<T: Copy>(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: T,
) -> io::Result<()> {
    let (pointer, len) = (ptr::from_ref(&value).cast(), size_of::<T>() as _);
    // SAFETY: the pointer and length describe `value`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, len) }).map(drop)
}

pub(crate) fn set_segmentation(socket: &Socket, size: usize) -> io::Result<()> {
    set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, size as c_int)
}

pub(crate) fn is_gso_error(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL))
}

pub(crate) fn configure_listener(socket: &Socket, index: u32) -> io::Result<()> {
    // Kernels before 5.0 lack GRO. It only saves CPU time, so a failure is ignored.
    let _ = set_option(socket, libc::SOL_UDP, libc::UDP_GRO, 1);
    set_option(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
    match socket.domain()? {
        Domain::IPV6 => {
            // A socket that joins an IPv6 group receives it from every interface, unless it is bound to one. Kernels
            // before 5.7 let only root do that, so on those the user must name the interface.
            let _ = socket.bind_device_by_index_v6(std::num::NonZeroU32::new(index));
            socket.set_multicast_all_v6(false)
        }
        _ => socket.set_multicast_all_v4(false),
    }
}

pub(crate) fn join_source(
    socket: &Socket,
    group: IpAddr,
    source: IpAddr,
    index: u32,
    _local: IpAddr,
) -> io::Result<()> {
    let storage = |address: IpAddr| {
        let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
        // SAFETY: `SockAddrStorage` wraps a `sockaddr_storage`, all of which is initialised.
        unsafe { *storage.view_as::<libc::sockaddr_storage>() }
    };
    let request = libc::group_source_req {
        gsr_interface: index,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    let level = if group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
    set_option(socket, level, libc::MCAST_JOIN_SOURCE_GROUP, request)
}

pub(crate) fn membership_limit(error: &io::Error) -> Option<&'static str> {
    match error.raw_os_error()? {
        libc::ENOBUFS => Some("net.ipv4.igmp_max_memberships"),
        libc::ENOMEM => Some("net.core.optmem_max"),
        _ => None,
    }
}

pub(crate) fn forbid_fragments(socket: &Socket) -> io::Result<()> {
    match socket.domain()? {
        Domain::IPV6 => {
            set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO)
        }
        _ => set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO),
    }
}

pub(crate) fn report_errors(socket: &Socket, is_on: bool) -> io::Result<()> {
    let value = c_int::from(is_on);
    match socket.domain()? {
        Domain::IPV6 => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, value),
        _ => set_option(socket, libc::IPPROTO_IP, libc::IP_RECVERR, value),
    }
}

pub(crate) fn is_queue_full(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOBUFS)
}

/// Reads a socket option into `value`, as far as the kernel fills it.
///
/// # Safety
/// Any bytes must be a valid `T`.
unsafe fn get_option<T>(socket: &Socket, level: c_int, name: c_int, value: &mut T) -> Option<()> {
    let (pointer, mut len) = (ptr::from_mut(value).cast(), size_of::<T>() as _);
    // SAFETY: the pointer and length describe `value`.
    let result = unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, pointer, &mut len) };
    checked(result).ok().map(drop)
}

pub(crate) fn overflow_count(socket: &Socket) -> Option<u32> {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    // SAFETY: an array of integers.
    unsafe { get_option(socket, libc::SOL_SOCKET, libc::SO_MEMINFO, &mut info) }?;
    info.last().copied()
}

pub(crate) fn limit_backoff(socket: &Socket, longest: Duration) {
    /// Linux has this option from 6.15. Earlier kernels back off to two minutes.
    const TCP_RTO_MAX_MS: c_int = 44;
    let millis = longest.as_millis().clamp(1000, 120_000) as c_int;
    let _ = set_option(socket, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, millis);
}

pub(crate) fn unanswered_for(socket: &Socket) -> Option<Duration> {
    // SAFETY: a C struct of integers.
    let mut info: libc::tcp_info = unsafe { mem::zeroed() };
    // SAFETY: as above.
    unsafe { get_option(socket, libc::IPPROTO_TCP, libc::TCP_INFO, &mut info) }?;
    // Any ACK resets `tcpi_probes`, but only an ACK of new data resets `tcpi_retransmits`. So retransmits count only if
    // data has been sent since the last ACK. Both `last` fields are ages in milliseconds.
    let has_sent_since = info.tcpi_last_data_sent < info.tcpi_last_ack_recv;
    let tries = info.tcpi_probes.max(if has_sent_since { info.tcpi_retransmits } else { 0 });
    (tries >= 2).then(|| Duration::from_millis(info.tcpi_last_ack_recv.into()))
}

pub(crate) fn interface_mtu(name: &str) -> Option<u32> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    // SAFETY: a C struct of integers and pointers.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as _;
    }
    // SAFETY: SIOCGIFMTU takes an `ifreq` with a terminated name, and sets the field read here.
    unsafe {
        checked(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &mut request)).ok()?;
        request.ifr_ifru.ifru_mtu.try_into().ok()
    }
}

pub(crate) fn address_states() -> HashMap<(u32, IpAddr), AddressState> {
    // Each line has an address, an index, a prefix length, a scope and flags, all in hexadecimal.
    let parse = |line: &str| {
        let mut fields = line.split_whitespace().map(|it| u128::from_str_radix(it, 16).ok());
        let (address, index, flags) = (fields.next()??, fields.next()??, fields.nth(2)??);
        let has = |flag: u32| flags & u128::from(flag) != 0;
        let state = AddressState {
            duplicate: has(libc::IFA_F_DADFAILED),
            deprecated: has(libc::IFA_F_DEPRECATED),
            temporary: has(libc::IFA_F_TEMPORARY),
            tentative: has(libc::IFA_F_TENTATIVE),
        };
        Some(((index.try_into().ok()?, Ipv6Addr::from(address).into()), state))
    };
    // systemd's `ProcSubset=pid` hides `/proc/net`, but not `/proc/self/net`.
    let table = fs::read_to_string("/proc/self/net/if_inet6").unwrap_or_default();
    table.lines().filter_map(parse).collect()
}

pub(crate) fn interface_speed(name: &str) -> Option<u32> {
    let text = fs::read_to_string(format!("/sys/class/net/{name}/speed")).ok()?;
    text.trim().parse().ok().filter(|speed| *speed > 0)
}

/// The bytes that an ordinary user can still write on a file's disk.
pub fn disk_room(file: &File) -> Option<u64> {
    // SAFETY: a C struct of integers, which the call fills.
    unsafe {
        let mut stats: libc::statvfs64 = mem::zeroed();
        checked(libc::fstatvfs64(file.as_raw_fd(), &mut stats)).ok()?;
        Some(stats.f_bavail.saturating_mul(stats.f_frsize as _))
    }
}

pub(crate) fn reserve(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let fit = |number: u64| number.try_into().map_err(io::Error::other);
    // SAFETY: the call takes no pointers.
    match unsafe { libc::posix_fallocate(file.as_raw_fd(), fit(offset)?, fit(len)?) } {
        0 => Ok(()),
        libc::EOPNOTSUPP => super::portable::reserve(file, offset, len),
        error => Err(io::Error::from_raw_os_error(error)),
    }
}

/// Starts reading a span of a file into the page cache, without waiting for it.
pub fn prefetch(file: &File, span: Range<u64>) {
    let (start, len) = (span.start as _, (span.end - span.start) as _);
    // SAFETY: the call takes no pointers.
    unsafe { libc::posix_fadvise64(file.as_raw_fd(), start, len, libc::POSIX_FADV_WILLNEED) };
}

/// Lowers the CPU priority of the calling thread, permanently.
pub fn lower_thread_priority() {
    // SAFETY: the call takes no pointers. On Linux it affects only this thread.
    unsafe { libc::nice(10) };
}

pub(crate) fn notify_service_manager(ready: bool) {
    use sd_notify::NotifyState::{Ready, Stopping};
    if let Err(error) = sd_notify::notify(&[if ready { Ready } else { Stopping }]) {
        log::warn!("cannot reach the service manager at NOTIFY_SOCKET: {error}");
    }
}

/// Tells systemd that the program is not hung, if its unit has `WatchdogSec`.
pub fn feed_watchdog() {
    if sd_notify::watchdog_enabled().is_some()
        && let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Watchdog])
    {
        log::debug!("cannot reach the service manager's watchdog: {error}");
    }
}
