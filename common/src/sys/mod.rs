//! Everything that depends on the operating system, and all `unsafe` code.
//!
//! `linux` and `portable` offer the same functions. The portable ones are compiled everywhere, so
//! that tests on Linux exercise them.

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "system calls that the standard library and socket2 lack")]
mod linux;
#[expect(unsafe_code, reason = "mapping a file is unsafe")]
mod mapping;
#[cfg_attr(target_os = "linux", allow(dead_code))]
mod portable;

#[cfg(target_os = "linux")]
pub(crate) use linux::*;
pub use mapping::{ScratchMap, TitleMap};
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::*;

/// The most messages in one call of `send_batch` or `receive_batch`.
pub(crate) const BATCH: usize = 64;

/// One datagram to send, or with segmentation a run of them.
pub(crate) struct Message<'a> {
    pub(crate) to: &'a socket2::SockAddr,
    pub(crate) parts: &'a [std::io::IoSlice<'a>],
}

/// What `receive_batch` put in one slot of its buffer.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Arrival {
    pub(crate) from: Option<std::net::IpAddr>,
    pub(crate) len: usize,
    /// The size of the datagrams that the kernel joined in the slot; the last may be shorter.
    pub(crate) segment: usize,
}

/// The bytes that can still be written on a file's disk, where the system says.
pub fn disk_room(file: &std::fs::File) -> Option<u64> {
    free_space(file)
}

/// Fills `buffer` from a place in a file. Only one thread may use the file at a time.
pub fn read_exact_at(file: &std::fs::File, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset);
    #[cfg(not(unix))]
    portable::read_exact_at(file, buffer, offset)
}

#[cfg(test)]
mod tests;
