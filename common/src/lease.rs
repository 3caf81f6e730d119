//! Leases: how a viewer tells a sender what it needs, under the schemes that follow demand.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::catalogue::ChannelSet;
use crate::units::{PlayTime, Speed};

/// A lease that is not renewed for this long is over.
pub const LEASE_TIME: Duration = Duration::from_secs(15);
/// A viewer is taken to hear its groups this long after a grant.
pub const JOIN_TIME: Duration = Duration::from_millis(150);

/// Names a lease. The viewer picks it at random, so a renewal also serves a sender that restarted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeaseId(pub u64);

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A viewer's line of deadlines. Times are relative, since the two clocks need not agree.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The earliest play time that it needs, in milliseconds.
    pub position_ms: u32,
    /// How soon it needs that. At 1x, each later frame is needed as much later as it plays.
    pub due_in_ms: i32,
    /// One bit for each frame in play order from there, lowest first: set if it is not needed.
    #[serde(default, with = "hex")]
    pub held: Vec<u8>,
    /// The layers that it hears, if the title limits how many that may be.
    #[serde(default)]
    pub layers: ChannelSet,
}

impl Terms {
    /// The most frames that `held` speaks of.
    pub const MAX_HELD: usize = 8192;

    /// The earliest play time that it needs.
    pub fn position(&self) -> PlayTime {
        PlayTime::from_millis(self.position_ms)
    }

    /// Whether it has the frame this many places after its position.
    pub fn holds(&self, place: usize) -> bool {
        self.held.get(place / 8).is_some_and(|byte| byte >> (place % 8) & 1 == 1)
    }
}

/// All that a viewer sends to take or renew a lease.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Renewal {
    #[serde(flatten)]
    pub terms: Terms,
    /// The slope of the line. A sender of the first release ignores it, and takes it to be 1x.
    #[serde(default, skip_serializing_if = "Speed::is_normal")]
    pub speed: Speed,
    /// Whether that speed is only what the player may need, and not what it has said.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub assumed: bool,
    /// Whether a new lease carries on a viewing that has been admitted, as after a seek. A receiver of
    /// the first release does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub continues: Option<bool>,
    /// While the viewer shares its opening. Each frame is then due at the later of the two lines.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ramp: Option<Ramp>,
    /// If its port is too slow for all the layers, or has been. It has then missed frames, and only `held`
    /// says which.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<PortState>,
}

/// What a viewer's port allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PortState {
    /// If it has little to spare, so that the layers should be sent evenly: what it carries on the wire.
    pub bps: Option<u64>,
    /// The layers that do not fit.
    pub unheard: ChannelSet,
    /// Whether the lease's position is in one of those, so that the viewer shares nothing for now.
    pub by_unicast: bool,
}

impl PortState {
    pub fn new(bps: Option<u64>, unheard: ChannelSet) -> Self {
        Self { bps, unheard, by_unicast: false }
    }
}

impl Renewal {
    pub fn new(terms: Terms, speed: Speed) -> Self {
        Self { terms, speed, ..Self::default() }
    }
}

/// A second line through the position of some [`Terms`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ramp {
    pub due_in_ms: i32,
    pub speed: Speed,
}

impl Ramp {
    pub fn new(due_in_ms: i32, speed: Speed) -> Self {
        Self { due_in_ms, speed }
    }
}

/// What a sender says of its load, beside a [`Grant`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Advice {
    /// Whether it has room for speed that no player has declared.
    pub spare: bool,
    /// If others are starting the title too: how much of its opening to fetch. The rest can be shared.
    pub opening_ms: Option<u32>,
    /// Under `demand`, what each layer carries at present, in bits a second on the wire.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub layer_bps: Vec<u64>,
}

/// As a sender of the first release is taken to advise.
impl Default for Advice {
    fn default() -> Self {
        Self { spare: true, opening_ms: None, layer_bps: Vec::new() }
    }
}

/// All that a sender answers to a [`Renewal`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reply {
    #[serde(flatten)]
    pub grant: Grant,
    #[serde(flatten)]
    pub advice: Advice,
}

impl Reply {
    pub fn new(grant: Grant, advice: Advice) -> Self {
        Self { grant, advice }
    }
}

/// What a scheme tells a viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directions {
    /// The channels to hear, or `None` for the layers that it needs.
    pub channels: Option<ChannelSet>,
    /// Under `merge`, how far its stream is behind the one that it can share, if there is one.
    pub lag_ms: Option<u32>,
    /// When to renew, in milliseconds.
    pub renew_in_ms: u32,
}

/// A sender's answer to [`Terms`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The group of the title's first channel.
    pub first_group: IpAddr,
    /// How many channels it has.
    pub group_count: u8,
    /// Which of them to hear.
    #[serde(flatten)]
    pub directions: Directions,
}
