//! Everything that depends on the operating system, and all `unsafe` code.
//!
//! `linux` and `portable` offer the same functions. The portable ones are compiled everywhere, so
//! that tests on Linux exercise them.

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "system calls that the standard library and socket2 lack")]
mod linux;
#[expect(unsafe_code, reason = "mapping a file is unsafe")]
mod mapping;
#[cfg_attr(target_os = "linux", allow(dead_code, unreachable_pub))]
mod portable;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;

#[cfg(target_os = "linux")]
use linux as native;
pub use mapping::ScratchMap;
pub(crate) use native::*;
pub use native::{disk_room, feed_watchdog, lower_thread_priority, prefetch};
#[cfg(not(target_os = "linux"))]
use portable as native;

pub use crate::aliases::sys::*;

/// One datagram to send or, with GSO, several that are concatenated.
pub(crate) struct SendMessage<'a> {
    pub(crate) to: &'a socket2::SockAddr,
    pub(crate) bytes: io::IoSlice<'a>,
}

/// What `receive_batch` put in one slot of its buffer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotInfo {
    pub(crate) from: Option<std::net::IpAddr>,
    pub(crate) len: usize,
    /// The size of each datagram that GRO coalesced into the slot; the last may be shorter.
    pub(crate) segment: usize,
    /// The kernel's receive timestamp, by the wall clock; zero on a system that gives none.
    pub(crate) stamp: std::time::Duration,
}

/// The flags that make an IPv6 address a poor one to advertise (RFC 4862, section 2).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AddressState {
    /// Another host on the link has the same address.
    pub(crate) duplicate: bool,
    /// The address's preferred lifetime is over.
    pub(crate) deprecated: bool,
    /// A privacy address, which is replaced about once a day (RFC 8981).
    pub(crate) temporary: bool,
    /// The address cannot be bound until duplicate address detection ends.
    pub(crate) tentative: bool,
}

/// Fills `buffer` from `offset` in a file, which other threads may be reading at the same time.
pub fn read_exact_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        #[cfg(unix)]
        let read = std::os::unix::fs::FileExt::read_at(file, buffer, offset);
        #[cfg(windows)]
        let read = std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
        match read {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(len) => {
                buffer = &mut buffer[len..];
                offset += len as u64;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
