//! Channels: a title's multicast groups, by number.

use serde::{Deserialize, Serialize};

/// One of a title's multicast groups, by its place among them. Layer n goes to channel n.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel(pub u8);

impl Channel {
    /// The most that a title has.
    pub const COUNT: u8 = 64;

    /// As an index into a per-channel table.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// Some of a title's channels. In JSON it is a list of their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<u8>", from = "Vec<u8>")]
pub struct ChannelSet(u64);

impl ChannelSet {
    /// Whether a channel is in the set.
    #[inline]
    pub fn contains(self, channel: Channel) -> bool {
        self.0 >> channel.0 & 1 == 1
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Puts a channel in, or takes it out.
    #[inline]
    pub fn set(&mut self, channel: Channel, member: bool) {
        self.0 = self.0 & !(1 << channel.0) | u64::from(member) << channel.0;
    }

    /// Those in either set.
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Those that are not in `other`.
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The lowest `count` of them.
    #[inline]
    pub fn first(self, count: u8) -> Self {
        self.without(Self((0..count).fold(self.0, |rest, _| rest & rest.wrapping_sub(1))))
    }

    /// The channels, in order.
    pub fn iter(self) -> impl Iterator<Item = Channel> {
        let rests = std::iter::successors(Some(self.0), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|rest| *rest != 0).map(|rest| Channel(rest.trailing_zeros() as u8))
    }
}

impl FromIterator<Channel> for ChannelSet {
    fn from_iter<I: IntoIterator<Item = Channel>>(channels: I) -> Self {
        Self(
            channels
                .into_iter()
                .filter_map(|channel| 1u64.checked_shl(channel.0.into()))
                .fold(0, |set, bit| set | bit),
        )
    }
}

impl From<Vec<u8>> for ChannelSet {
    fn from(numbers: Vec<u8>) -> Self {
        numbers.into_iter().map(Channel).collect()
    }
}

impl From<ChannelSet> for Vec<u8> {
    fn from(set: ChannelSet) -> Self {
        set.iter().map(|channel| channel.0).collect()
    }
}
