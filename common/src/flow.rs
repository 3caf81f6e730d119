//! Flows: the JSON messages with which a viewer that depends on unicast reserves a share of the sender's rate.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A request for title bytes names its flow in this header.
pub const FLOW_HEADER: &str = "fuzzycast-flow";
/// The header and value that mark a repair request whose deadline is near (RFC 9218).
pub const URGENT: (&str, &str) = ("priority", "u=0");

/// In a request with neither header above: the milliseconds until the first requested frame plays.
pub const DUE_HEADER: &str = "fuzzycast-due";

/// The `Retry-After` value, in seconds, with which a full sender refuses a viewer.
pub const RETRY_AFTER_S: u32 = 30;

/// The wait under unicast: a flow's reserve is sized for play to begin this long after the title is opened.
pub const FLOW_WAIT: Duration = Duration::from_millis(2500);
/// A flow expires if it is not renewed for this long.
pub const FLOW_TIME: Duration = Duration::from_secs(5);

/// A viewer's request for a flow of one title. The viewer renews it every second.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// One for each reader.
    pub needs: Vec<Need>,
    /// How many bytes the viewer can buffer ahead of a reader.
    pub room_bytes: u64,
    /// The speed of the viewer's link, which all its flows share; `None` if unknown.
    #[serde(default)]
    pub link_bps: Option<u64>,
}

impl Claim {
    /// The most entries in `needs`.
    pub const MAX_NEEDS: usize = 32;
}

/// What one reader still needs of a title, and by when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Need {
    /// The first frame that the reader lacks.
    pub frame: u32,
    /// Milliseconds until that frame is needed or, for a download, until the whole title is.
    pub due_in_ms: i64,
    /// How the deadlines of the later frames follow from `due_in_ms`.
    pub reading: Reading,
}

/// How a title is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reading {
    /// Each later frame is due later by the difference in play time.
    Playing,
    /// As `Playing`, but the player is paused, so its buffer is not draining.
    Paused,
    /// Only the last byte has a deadline.
    Downloading,
}

/// A sender's answer to a [`Claim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allotment {
    /// The rate that is guaranteed to the viewer, in bits a second.
    pub reserve_bps: u64,
    /// How many bytes the viewer may fetch ahead of a reader.
    pub room_bytes: u64,
    /// How much play time the viewer may fetch ahead of a reader; `None` if only `room_bytes` limits it.
    pub lead_ms: Option<u32>,
}
