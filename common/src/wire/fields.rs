//! Reads and writes the primitive fields of the wire format.

use std::net::{IpAddr, Ipv6Addr};

use super::WireError;

/// A cursor that reads big-endian fields. Reading past the end gives [`WireError::Malformed`].
#[derive(Clone, Debug)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// Starts at the first byte.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..len).ok_or(WireError::Malformed)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let (head, rest) = self.0.split_first_chunk().ok_or(WireError::Malformed)?;
        self.0 = rest;
        Ok(*head)
    }

    /// The next byte.
    #[inline]
    pub fn u8(&mut self) -> Result<u8, WireError> {
        self.array().map(u8::from_be_bytes)
    }

    /// The next two bytes.
    #[inline]
    pub fn u16(&mut self) -> Result<u16, WireError> {
        self.array().map(u16::from_be_bytes)
    }

    /// The next four bytes.
    #[inline]
    pub fn u32(&mut self) -> Result<u32, WireError> {
        self.array().map(u32::from_be_bytes)
    }

    /// The next eight bytes.
    #[inline]
    pub fn u64(&mut self) -> Result<u64, WireError> {
        self.array().map(u64::from_be_bytes)
    }

    /// A two-byte length, and then that many bytes, which are returned.
    pub fn counted(&mut self) -> Result<&'a [u8], WireError> {
        let len = self.u16()?;
        self.bytes(len.into())
    }

    /// As [`Self::counted`], for UTF-8 text.
    pub fn text(&mut self) -> Result<&'a str, WireError> {
        str::from_utf8(self.counted()?).map_err(|_| WireError::Malformed)
    }

    /// An IPv6 address, or an IPv4 address mapped into one.
    pub(super) fn address(&mut self) -> Result<IpAddr, WireError> {
        Ok(Ipv6Addr::from(self.array::<16>()?).to_canonical())
    }

    /// All that has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }
}

/// Turns `None` into [`WireError::Malformed`].
pub(super) fn valid<T>(value: Option<T>) -> Result<T, WireError> {
    value.ok_or(WireError::Malformed)
}

/// Fails with [`WireError::Malformed`] unless `condition` holds.
pub(super) fn require(condition: bool) -> Result<(), WireError> {
    valid(condition.then_some(()))
}

/// Writes what [`Fields::counted`] reads.
pub fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u16).to_be_bytes());
    out.extend(bytes);
}

/// Writes what [`Fields::address`] reads.
pub(super) fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.extend(match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    });
}
