//! Channels: a title's multicast groups, by number.

use serde::{Deserialize, Serialize};

/// One of a title's multicast groups, as an offset from its first group. Layer n is sent on channel n.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel(pub u8);

impl Channel {
    /// The most channels in a title: one for each bit of a [`ChannelSet`].
    pub const COUNT: u8 = 64;

    /// As an index into a per-channel table.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// A set of a title's channels, as a bit mask. In JSON it is a list of their numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<u8>", from = "Vec<u8>")]
pub struct ChannelSet(u64);

impl ChannelSet {
    /// Whether a channel is in the set.
    #[inline]
    pub fn contains(self, channel: Channel) -> bool {
        self.0 >> channel.0 & 1 == 1
    }

    /// Whether the set has no channels.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Adds the channel if `member` is true, and otherwise removes it.
    #[inline]
    pub fn set(&mut self, channel: Channel, member: bool) {
        self.0 = self.0 & !(1 << channel.0) | u64::from(member) << channel.0;
    }

    /// The union of the two sets.
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The channels of this set that are not in `other`.
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The `count` lowest-numbered channels of the set.
    #[inline]
    pub fn first(self, count: u8) -> Self {
        // `rest & (rest - 1)` clears the lowest set bit.
        self.without(Self((0..count).fold(self.0, |rest, _| rest & rest.wrapping_sub(1))))
    }

    /// The channels, in ascending order.
    pub fn iter(self) -> impl Iterator<Item = Channel> {
        let rests = std::iter::successors(Some(self.0), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|rest| *rest != 0).map(|rest| Channel(rest.trailing_zeros() as u8))
    }
}

/// Numbers from [`Channel::COUNT`] up are ignored.
impl FromIterator<Channel> for ChannelSet {
    fn from_iter<I: IntoIterator<Item = Channel>>(channels: I) -> Self {
        let bits = channels.into_iter().filter_map(|channel| 1u64.checked_shl(channel.0.into()));
        Self(bits.fold(0, |set, bit| set | bit))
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
