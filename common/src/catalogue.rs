//! What a sender offers, and how to listen to it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::keys::PublicKey;
use crate::net::GroupBlock;
use crate::story::{Portion, PortionIndex, Snoop};
use crate::title::{Layout, PacketSize, TitleId};
use crate::units::{BitRate, PlayTime};

/// One run of one sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    /// Signs its announcements and frames.
    pub key: PublicKey,
    /// Tells apart the runs that share a key. A later run has a higher number.
    pub run: u64,
    /// Where its packets come from.
    pub address: IpAddr,
    /// Where it, or a cache in front of it, answers HTTP.
    pub http: Option<SocketAddr>,
    /// If that is a cache, the port of `address` on which it answers itself.
    pub origin_port: Option<u16>,
    /// How many routers its packets may cross, plus one.
    pub ttl: u8,
    /// How it cuts records into packets.
    pub packet_size: PacketSize,
    /// About what percentage of its rate cap is spoken for.
    pub load: u8,
}

/// How a sender decides what to send when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scheme {
    /// Repeat every frame for ever, just often enough for a viewer who joins at any moment
    Fuzzycast = 1,
    /// Send a frame only when some viewer lacks it, and as late as possible
    Demand = 2,
    /// Broadcast the frames that are cheaper that way at the present demand; unicast the rest
    Hybrid = 3,
    /// Give each viewer a stream, and merge streams within --client-rate
    Merge = 4,
    /// Repeat segments on channels of their own, so that listeners stay within --client-rate
    Opb = 5,
    /// Never multicast; give each viewer a flow of its own, while there is room
    Unicast = 6,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).expect("no scheme is hidden");
        f.pad(value.get_name())
    }
}

/// A title in the catalogue.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    /// What it is.
    pub id: TitleId,
    /// What users call it. It comes from the network, so it is never a path.
    pub name: String,
    /// What a browser should take it for, such as `video/mp4`.
    pub media_type: String,
    /// How it is cut into frames.
    pub layout: Layout,
    /// How long it plays.
    pub duration: PlayTime,
    /// Whether a front-to-back reader can play it without pausing.
    pub interleaved: bool,
    /// Whether it has left the library, and stays only for those who are watching it.
    pub retired: bool,
    /// How it is sent.
    pub scheme: Scheme,
    /// The longest wait for a viewer that only listens.
    pub wait: Duration,
    /// How to listen to it.
    pub pickup: Pickup,
    /// About the most that a viewer must store.
    pub buffer_bytes: u64,
    /// Which frames go to which group.
    pub layers: Layers,
    /// The groups, one for each channel, unless they come with a lease.
    pub groups: Option<GroupBlock>,
    /// If it is a portion of a story, whose name it then has.
    pub part: Option<Box<Part>>,
}

/// All that a viewer knows of a title's scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pickup {
    /// Whether it is sent only to viewers who hold leases, and so have unicast.
    pub leased: bool,
    /// Whether nothing of it is multicast, so that a viewer claims a flow and takes no lease.
    pub unicast_only: bool,
    /// How many layers to hear at once, the earliest first, if not all.
    pub concurrency: Option<u8>,
    /// Frames that play further ahead than this will come again in time, and are not to be kept.
    pub lookahead: Option<Duration>,
    /// The most parity packets that come with one frame.
    pub parity: u8,
}

/// A portion's place in its story.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    /// The story's first portion, which names the story.
    pub first: TitleId,
    /// Which portion this is.
    pub index: PortionIndex,
    /// How many there are.
    pub count: u8,
    /// How viewers listen ahead.
    pub snoop: Snoop,
    /// Its name and choices.
    pub portion: Portion,
}

impl Listing {
    /// The longest name in bytes, so that any listing fits one packet.
    pub const MAX_NAME: usize = 255;

    /// Whether it is not a title to choose, but [subtitles](crate::subtitles) for one.
    pub fn is_subtitles(&self) -> bool {
        self.media_type == crate::subtitles::MEDIA_TYPE
    }

    /// The rate of one unicast stream.
    pub fn mean_rate(&self) -> BitRate {
        BitRate::of(self.layout.size(), self.duration.as_duration())
    }

    /// About what a viewer receives while it hears every layer.
    pub fn listening_rate(&self) -> BitRate {
        let streams = (self.duration.as_secs_f64() / self.wait.as_secs_f64().max(0.1)).ln_1p();
        self.mean_rate() * streams.max(1.0)
    }

    /// The fewest frames a second on one of its layers, under a scheme that needs no leases.
    pub fn frame_rate(&self, layer: &Layer) -> f64 {
        f64::from(layer.frames) / (self.wait + layer.end.as_duration()).as_secs_f64()
    }
}

/// The frames that share a multicast group: those in one stretch of play time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    /// Its frames play before this, and at or after the end of the layer before.
    pub end: PlayTime,
    /// How many frames it has, so that a viewer knows when to leave.
    pub frames: u32,
}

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

/// A title's layers, in play order (Fuzzycast 2.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layers(Vec<Layer>);

impl Layers {
    /// One for each channel.
    pub const MAX: u8 = Channel::COUNT;

    /// `None` unless the layers are in order, none is empty, and together they hold the title.
    pub fn new(layers: Vec<Layer>, layout: Layout) -> Option<Self> {
        let frames: u64 = layers.iter().map(|layer| u64::from(layer.frames)).sum();
        let valid = layers.len() <= Self::MAX.into()
            && layers.is_sorted_by_key(|layer| layer.end)
            && layers.iter().all(|layer| layer.frames > 0)
            && frames == u64::from(layout.frame_count());
        valid.then_some(Self(layers))
    }

    /// The layer of a frame with this play time.
    #[inline]
    pub fn of(&self, play_time: PlayTime) -> Channel {
        let inner = &self.0[..self.0.len() - 1];
        Channel(inner.iter().filter(|layer| layer.end <= play_time).count() as u8)
    }

    /// The layers; there is at least one.
    pub fn as_slice(&self) -> &[Layer] {
        &self.0
    }

    /// How many there are.
    pub fn count(&self) -> u8 {
        self.0.len() as u8
    }
}
