//! What a sender offers, and how to listen to it.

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
    #[doc(hidden)]
    pub layout: Layout,
    /// How long it plays.
    pub duration: PlayTime,
    /// Whether a front-to-back reader can play it without pausing.
    #[doc(hidden)]
    pub interleaved: bool,
    /// Whether it has left the library, and stays only for those who are watching it.
    pub retired: bool,
    /// How it is sent.
    pub scheme: Scheme,
    /// The longest wait for a viewer that only listens.
    pub wait: Duration,
    /// How to listen to it.
    #[doc(hidden)]
    pub pickup: SchemeInfo,
    /// About the most that a viewer must store.
    pub buffer_bytes: u64,
    /// Which frames go to which group.
    #[doc(hidden)]
    pub layers: Layers,
    /// The groups, one for each channel, unless they come with a lease.
    #[doc(hidden)]
    pub groups: Option<GroupBlock>,
    /// If it is a portion of a story, whose name it then has.
    #[doc(hidden)]
    pub part: Option<Box<PortionInfo>>,
}

/// All that a viewer knows of a title's scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SchemeInfo {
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
pub struct PortionInfo {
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
    #[doc(hidden)]
    pub fn listening_rate(&self) -> BitRate {
        let streams = (self.duration.as_secs_f64() / self.wait.as_secs_f64().max(0.1)).ln_1p();
        self.mean_rate() * streams.max(1.0)
    }

    /// The fewest frames a second on one of its layers, under a scheme that needs no leases.
    #[doc(hidden)]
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
