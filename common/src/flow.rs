//! Flows: how a viewer whom unicast must carry claims a share of the sender's rate.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A request for title bytes names its flow in this header.
pub const FLOW_HEADER: &str = "fuzzycast-flow";
/// A repair that is due soon has this header and value (RFC 9218).
pub const URGENT: (&str, &str) = ("priority", "u=0");

/// Any other request for title bytes may say in this header how many milliseconds off they play.
pub const DUE_HEADER: &str = "fuzzycast-due";

/// A viewer who is refused is told to try again after this many seconds.
pub const RETRY_AFTER_S: u32 = 30;

/// A flow's promise counts from this long after the viewer chooses a title.
pub const FLOW_WAIT: Duration = Duration::from_millis(2500);
/// A flow that is not renewed for this long is over.
pub const FLOW_TIME: Duration = Duration::from_secs(5);

/// What a viewer needs of a title. It is renewed each second.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// One for each reader.
    pub needs: Vec<Need>,
    /// How much it can hold ahead of a reader.
    pub room_bytes: u64,
    /// The speed of its link, which all its flows share, if it knows.
    #[serde(default)]
    pub link_bps: Option<u64>,
}

impl Claim {
    /// The most readers that one claim speaks for.
    pub const MAX_NEEDS: usize = 32;
}

/// The rest of a title, for one reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Need {
    /// The first frame that it lacks.
    pub frame: u32,
    /// How soon it needs that, or for a download all the rest.
    pub due_in_ms: i64,
    /// How it is being read.
    pub reading: Reading,
}

/// How a title is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reading {
    /// Each frame is needed as much later as it plays.
    Playing,
    /// The same, but for now its buffer does not drain.
    Paused,
    /// Only the last byte has a deadline.
    Downloading,
}

/// A sender's answer to a [`Claim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allotment {
    /// What the viewer can count on.
    pub reserve_bps: u64,
    /// How far ahead of a reader it is to fetch: in bytes,
    pub room_bytes: u64,
    /// and in time, if there is a limit to that.
    pub lead_ms: Option<u32>,
}
