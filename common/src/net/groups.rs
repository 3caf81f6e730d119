//! Multicast group addresses: the range that a sender may use, and the block that each title takes from it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::channel::Channel;

/// IPv4 or IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// The family of an address.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The group on which all senders announce. Both addresses have organisation-local scope.
    pub const fn announcement_group(self) -> IpAddr {
        match self {
            Self::V4 => IpAddr::V4(Ipv4Addr::new(239, 192, 70, 67)),
            Self::V6 => IpAddr::V6(Ipv6Addr::new(0xff18, 0, 0, 0, 0, 0, 0xfc00, 0x4643)),
        }
    }

    pub(super) fn domain(self) -> socket2::Domain {
        match self {
            Self::V4 => socket2::Domain::IPV4,
            Self::V6 => socket2::Domain::IPV6,
        }
    }

    fn bits(self) -> u32 {
        match self {
            Self::V4 => Ipv4Addr::BITS,
            Self::V6 => Ipv6Addr::BITS,
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::V4 { "IPv4" } else { "IPv6" })
    }
}

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn offset(address: IpAddr, by: u32) -> IpAddr {
    match address {
        IpAddr::V4(v4) => Ipv4Addr::from_bits(v4.to_bits().wrapping_add(by)).into(),
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits().wrapping_add(by.into())).into(),
    }
}

/// How many low bits of an IPv4 group go into its MAC address (RFC 1112, 6.4). IPv6 maps 32, so groups that differ in
/// these 23 have different MAC addresses in either family.
const MAC_BITS: u32 = 23;

fn mac_bits(address: IpAddr) -> u32 {
    number(address) as u32 & ((1 << MAC_BITS) - 1)
}

/// A title's groups: consecutive addresses, one for each channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupBlock {
    first: IpAddr,
    count: u8,
}

impl GroupBlock {
    /// `None` unless `count` is from 1 to [`Channel::COUNT`], and all the addresses are multicast.
    pub fn new(first: IpAddr, count: u8) -> Option<Self> {
        let last = offset(first, u32::from(count.checked_sub(1)?));
        (count <= Channel::COUNT && first.is_multicast() && last.is_multicast())
            .then_some(Self { first, count })
    }

    /// The first group.
    pub fn first(self) -> IpAddr {
        self.first
    }

    /// The number of groups.
    pub fn count(self) -> u8 {
        self.count
    }

    /// The group of one channel.
    pub fn group(self, channel: Channel) -> IpAddr {
        offset(self.first, channel.0.into())
    }

    /// The low bits of each group's MAC address, by which a snooping switch tells groups apart.
    pub fn mac_bits(self) -> impl Iterator<Item = u32> {
        (0..self.count).map(move |channel| mac_bits(self.group(Channel(channel))))
    }

    /// Whether a group shares its MAC address with the announcements, or with 224.0.0.0/24, which switches flood (RFC
    /// 4541, 2.1.2). The latter applies to x.0.0.y and x.128.0.y.
    fn is_reserved(self) -> bool {
        let announcements = mac_bits(Family::of(self.first).announcement_group());
        self.mac_bits().any(|bits| bits < 256 || bits == announcements)
    }
}

impl fmt::Display for GroupBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {}", self.first, self.group(Channel(self.count - 1)))
    }
}

/// The multicast prefix from which a sender takes its groups, such as `239.193.0.0/16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupRange {
    base: IpAddr,
    prefix: u32,
}

impl GroupRange {
    /// Inside the organisation-local scope of RFC 2365.
    pub const DEFAULT: Self = Self { base: IpAddr::V4(Ipv4Addr::new(239, 193, 0, 0)), prefix: 16 };

    /// IPv4 or IPv6.
    pub fn family(self) -> Family {
        Family::of(self.base)
    }

    /// Every usable block of `count` groups, starting at one that `seed` picks. No two share a MAC address.
    pub fn blocks(self, count: u8, seed: u32) -> impl Iterator<Item = GroupBlock> {
        let size = 1u32 << (self.family().bits() - self.prefix).min(MAC_BITS);
        let stride = u32::from(count).next_power_of_two();
        let blocks = size / stride;
        (0..blocks)
            .map(move |n| (seed % blocks + n) % blocks * stride)
            .filter_map(move |start| GroupBlock::new(offset(self.base, start), count))
            .filter(|block| !block.is_reserved())
    }
}

impl FromStr for GroupRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (base, prefix) = text.trim().split_once('/')?;
            let (base, prefix): (IpAddr, u32) = (base.parse().ok()?, prefix.parse().ok()?);
            let host_bits = Family::of(base).bits().checked_sub(prefix)?;
            let is_aligned = number(base).trailing_zeros() >= host_bits;
            (base.is_multicast() && prefix >= 8).then_some((Self { base, prefix }, is_aligned))
        };
        match parse() {
            Some((range, true)) => Ok(range),
            Some((_, false)) => Err(format!("{text:?} has bits set after its prefix")),
            None => Err(format!("{text:?} is not a multicast range such as {}", Self::DEFAULT)),
        }
    }
}

impl fmt::Display for GroupRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.base, self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn blocks(range: &str, count: u8) -> Vec<GroupBlock> {
        range.parse::<GroupRange>().unwrap().blocks(count, 12_345).collect()
    }

    #[test]
    fn groups_that_switches_flood_are_never_used() {
        assert!(blocks("239.0.0.0/24", 8).is_empty());
        assert!(blocks("232.128.0.0/24", 8).is_empty());
        assert_eq!(blocks("239.128.0.0/23", 8).len(), 32);
        assert_eq!(blocks("239.192.70.0/24", 8).len(), 31);
    }

    #[test]
    fn no_two_groups_share_an_ethernet_address() {
        let firsts: Vec<_> = blocks("232.0.0.0/8", 32).iter().map(|b| mac_bits(b.first)).collect();
        assert_eq!(firsts.iter().collect::<HashSet<_>>().len(), firsts.len());
    }

    #[test]
    fn ranges_must_be_multicast_prefixes() {
        for bad in ["10.0.0.0/8", "239.1.2.3", "239.1.2.3/16", "239.0.0.0/33", "224.0.0.0/0"] {
            assert!(bad.parse::<GroupRange>().is_err(), "{bad}");
        }
        assert!(blocks("239.1.2.3/32", 2).is_empty());
    }
}
