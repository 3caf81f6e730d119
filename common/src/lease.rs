//! Leases: the JSON messages with which a viewer tells a sender what it needs, under on-demand schemes.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::catalogue::ChannelSet;
use crate::units::{PlayTime, Speed};

/// A lease expires if it is not renewed for this long.
pub const LEASE_TIME: Duration = Duration::from_secs(15);
/// The time allowed for a viewer to join its groups after a grant.
pub const JOIN_TIME: Duration = Duration::from_millis(150);

/// Identifies a lease or a flow. The viewer picks it at random, so a renewal also works after the sender restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeaseId(pub u64);

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One reader's playout schedule, as told to the sender. Times are relative, since the two clocks need not agree.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The earliest play time that the viewer needs, in milliseconds.
    pub position_ms: u32,
    /// Milliseconds until `position_ms` is needed; negative if overdue. At 1x, each later frame is due later by the
    /// difference in play time.
    pub due_in_ms: i32,
    /// One bit for each frame in play order from `position_ms`, lowest bit first: set if the frame is not needed.
    #[serde(default, with = "hex")]
    pub held: Vec<u8>,
    /// The layers that the viewer has joined, if the title limits how many it may join at once.
    #[serde(default)]
    pub layers: ChannelSet,
}

impl Terms {
    /// The most frames that `held` covers.
    pub const MAX_HELD: usize = 8192;

    /// `position_ms` as a play time.
    pub fn position(&self) -> PlayTime {
        PlayTime::from_millis(self.position_ms)
    }

    /// Whether `held` marks the frame that comes `place` frames after the position, in play order.
    pub fn holds(&self, place: usize) -> bool {
        self.held.get(place / 8).is_some_and(|byte| byte >> (place % 8) & 1 == 1)
    }
}

/// The body of the request that takes or renews a lease.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Renewal {
    #[serde(flatten)]
    pub terms: Terms,
    /// The player's speed. A sender of the first release ignores it, and assumes 1x.
    #[serde(default, skip_serializing_if = "Speed::is_normal")]
    pub speed: Speed,
    /// Whether `speed` is only what the player may need, rather than a speed that it has reported.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub assumed: bool,
    /// Whether a new lease continues a viewing that was already admitted, as after a seek. `None` from a receiver of
    /// the first release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub continues: Option<bool>,
    /// Set while the viewer shares the title's opening with others. Each frame is then due at the later of its
    /// deadlines under `terms` and under the ramp.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ramp: Option<Ramp>,
    /// Set if the viewer's port is, or has been, too slow for all the layers. The viewer has then missed frames that
    /// were sent, and only `held` says which.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<PortState>,
}

impl Renewal {
    pub fn new(terms: Terms, speed: Speed) -> Self {
        Self { terms, speed, ..Self::default() }
    }
}

/// What a viewer's port (the slowest link on the way to it) can carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PortState {
    /// The port's speed on the wire. It is given only if there is little to spare, and asks for evenly paced layers.
    pub bps: Option<u64>,
    /// The layers that the viewer has not joined, because they do not fit its port.
    pub unheard: ChannelSet,
    /// Whether the lease's position lies in one of those layers, so that the viewer is playing by unicast alone.
    pub by_unicast: bool,
}

impl PortState {
    pub fn new(bps: Option<u64>, unheard: ChannelSet) -> Self {
        Self { bps, unheard, by_unicast: false }
    }
}

/// A second playout schedule for the position in [`Terms`], which starts later and runs faster.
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

/// What a sender reports of its load, along with a [`Grant`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Advice {
    /// Whether the sender has capacity for an assumed speed above 1x (see [`Renewal::assumed`]).
    pub spare: bool,
    /// Set if other viewers are starting the title too: fetch only this much of its opening, and share the rest.
    pub opening_ms: Option<u32>,
    /// Under `demand`, what each layer carries at present, in bits a second on the wire.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub layer_bps: Vec<u64>,
}

/// The advice that is assumed of a sender of the first release, which gives none.
impl Default for Advice {
    fn default() -> Self {
        Self { spare: true, opening_ms: None, layer_bps: Vec::new() }
    }
}

/// The body of a sender's response to a [`Renewal`].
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

/// The part of a [`Grant`] that the title's scheme decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directions {
    /// The channels to join. `None` lets the viewer join whichever layers it needs.
    pub channels: Option<ChannelSet>,
    /// Under `merge`, how far the viewer's stream is behind an earlier one that it can share; `None` if there is none.
    pub lag_ms: Option<u32>,
    /// Milliseconds until the viewer should renew the lease.
    pub renew_in_ms: u32,
}

/// A sender's answer to [`Terms`]: the title's groups, and which of them to join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The group of the title's first channel.
    pub first_group: IpAddr,
    /// How many channels the title has. Their groups are consecutive addresses.
    pub group_count: u8,
    /// Which channels to join, and when to renew.
    #[serde(flatten)]
    pub directions: Directions,
}
