//! The contents of a catalogue: the sender that announces it, and a listing for each title.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use crate::aliases::catalogue::*;
pub use crate::channel::{Channel, ChannelSet};
use crate::keys::PublicKey;
use crate::net::GroupBlock;
pub use crate::scheme::Scheme;
use crate::story::{Portion, PortionIndex, Snoop};
use crate::title::{Layout, PacketSize, TitleId};
use crate::units::{BitRate, PlayTime};

/// One run of one sender, from its start to its exit, as its announcements describe it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    /// Verifies the sender's announcements and frames.
    pub key: PublicKey,
    /// Tells apart the runs that share a key. A later run has a higher number.
    pub run: u64,
    /// The source address of the sender's multicast packets.
    pub address: IpAddr,
    /// The HTTP address of the sender, or of a cache in front of it. `None` if there is no unicast.
    pub http: Option<SocketAddr>,
    /// If `http` is a cache, the sender's own HTTP port on `address`, for use when the cache fails.
    pub origin_port: Option<u16>,
    /// The TTL or hop limit of the multicast packets.
    pub ttl: u8,
    /// The payload size of the data packets.
    pub packet_size: PacketSize,
    /// Roughly what percentage of the sender's rate cap is committed.
    pub load: u8,
}

/// A title as its sender announces it: one entry of the catalogue.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    /// The hash that identifies the title's contents. Renaming the file does not change a film's id.
    pub id: TitleId,
    /// The name that users know the title by. It is untrusted input from the network: never use it as a path.
    pub name: String,
    /// The MIME type, such as `video/mp4`.
    pub media_type: String,
    /// How the title is cut into frames.
    #[doc(hidden)]
    pub layout: Layout,
    /// How long the title plays at normal speed.
    pub duration: PlayTime,
    /// Whether the file's tracks are interleaved, so that a player can read it front to back without stalling.
    #[doc(hidden)]
    pub interleaved: bool,
    /// Whether the file has left the sender's library, and is listed only so that its viewers can finish.
    pub retired: bool,
    /// The scheme that decides when each frame is transmitted.
    pub scheme: Scheme,
    /// The longest time from joining to the start of play, for a viewer that uses no unicast.
    pub wait: Duration,
    /// What the scheme requires of a viewer.
    #[doc(hidden)]
    pub pickup: SchemeInfo,
    /// Roughly the most bytes that a viewer must buffer at one time.
    pub buffer_bytes: u64,
    /// Which frames go to which group.
    #[doc(hidden)]
    pub layers: Layers,
    /// The multicast groups, one for each channel. `None` if a lease's grant names them, or the title has none.
    #[doc(hidden)]
    pub groups: Option<GroupBlock>,
    /// `Some` if the title is a portion of a story. `name` is then the story's name.
    #[doc(hidden)]
    pub part: Option<Box<PortionInfo>>,
}

/// The parameters of a title's scheme that a viewer needs in order to receive the title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SchemeInfo {
    /// Whether a viewer must ask for the title over HTTP before any of it is sent.
    pub leased: bool,
    /// Whether the title is never multicast, so that a viewer claims a flow instead of taking a lease.
    pub unicast_only: bool,
    /// How many layers a viewer joins at once, the earliest first. `None` means all.
    pub concurrency: Option<u8>,
    /// A frame that arrives more than this long before it is due will be repeated in time, and need not be kept. `None`
    /// means that every frame must be kept.
    pub lookahead: Option<Duration>,
    /// The most parity packets that come with one frame.
    pub parity: u8,
}

/// A portion as it is announced, with its position in its story.
#[derive(Clone, Debug, PartialEq)]
pub struct PortionInfo {
    /// The id of the story's first portion, which identifies the story.
    pub first: TitleId,
    /// Which portion this is.
    pub index: PortionIndex,
    /// How many portions the story has.
    pub count: u8,
    /// Which portions viewers receive ahead of play.
    pub snoop: Snoop,
    /// The portion's name, duration and choices.
    pub portion: Portion,
}

impl Listing {
    /// The longest name in bytes, so that any listing fits one packet.
    pub const MAX_NAME: usize = 255;

    /// Whether the listing holds [subtitles](crate::subtitles) for another title. Do not offer those as films.
    pub fn is_subtitles(&self) -> bool {
        self.media_type == crate::subtitles::MEDIA_TYPE
    }

    /// The title's size divided by its duration: the rate of one unicast stream.
    pub fn mean_rate(&self) -> BitRate {
        BitRate::of(self.layout.size(), self.duration.as_duration())
    }

    /// Roughly the rate that a viewer receives with every layer joined: ln(1 + duration / wait) times the mean rate.
    #[doc(hidden)]
    pub fn listening_rate(&self) -> BitRate {
        let streams = (self.duration.as_secs_f64() / self.wait.as_secs_f64().max(0.1)).ln_1p();
        self.mean_rate() * streams.max(1.0)
    }

    /// A lower bound on the frames a second that `layer` carries, under a scheme that needs no leases.
    #[doc(hidden)]
    pub fn frame_rate(&self, layer: &Layer) -> f64 {
        f64::from(layer.frames) / (self.wait + layer.end.as_duration()).as_secs_f64()
    }
}

/// The frames that share a multicast group: those in one stretch of play time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    /// The layer's frames play before this time, and at or after the previous layer's `end`.
    pub end: PlayTime,
    /// How many frames the layer has, so that a viewer knows when it has them all and can leave the group.
    pub frames: u32,
}

/// A title's layers, in play order (the Fuzzycast paper, section 2.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layers(Vec<Layer>);

impl Layers {
    /// The most layers in a title: one for each channel.
    pub const MAX: u8 = Channel::COUNT;

    /// `None` unless there are at most [`Self::MAX`] layers, in order, none empty, that together hold every frame.
    pub fn new(layers: Vec<Layer>, layout: Layout) -> Option<Self> {
        let frames: u64 = layers.iter().map(|layer| u64::from(layer.frames)).sum();
        let valid = layers.len() <= Self::MAX.into()
            && layers.is_sorted_by_key(|layer| layer.end)
            && layers.iter().all(|layer| layer.frames > 0)
            && frames == u64::from(layout.frame_count());
        valid.then_some(Self(layers))
    }

    /// The channel of the first layer that ends after `play_time`, or else of the last layer.
    #[inline]
    pub fn of(&self, play_time: PlayTime) -> Channel {
        let inner = &self.0[..self.0.len() - 1];
        Channel(inner.iter().filter(|layer| layer.end <= play_time).count() as u8)
    }

    /// The layers; there is at least one.
    pub fn as_slice(&self) -> &[Layer] {
        &self.0
    }

    /// The number of layers.
    pub fn count(&self) -> u8 {
        self.0.len() as u8
    }
}
