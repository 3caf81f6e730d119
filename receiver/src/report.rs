//! The figures that a receiver reports: delays, stalls, bytes, disk use and drops.

use std::path::Path;

use anyhow::Context;
use fuzzycast_common::wire::WireError;

use crate::store::DiskStats;
use crate::viewer::ViewerStats;

/// A receiver's figures since it started, summed over its titles. [`Receiver::report`](crate::Receiver::report)
/// returns them, and `--report` writes them as JSON.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Seconds from opening a title until play could begin. Of several titles, the longest.
    pub start_delay_s: f64,
    /// How often play had to stop: as players reported, or else by frames that came late.
    pub stalls: u64,
    /// The total length of those stalls, in seconds.
    pub stalled_s: f64,
    /// Bytes of the title that multicast brought.
    pub multicast_bytes: u64,
    /// Bytes of the title that were fetched by HTTP.
    pub unicast_bytes: u64,
    /// All bytes received by multicast, with repeats and parity.
    pub heard_bytes: u64,
    /// The most disk space in use at once, in bytes. Of several titles, the sum of their peaks.
    pub peak_disk_bytes: u64,
    /// Batches of frames written to the spill file.
    pub disk_writes: u64,
    /// Batches of frames read back from the spill file.
    pub disk_reads: u64,
    /// Datagrams that this host dropped because the socket's buffer was full.
    pub host_overflows: u64,
    /// What the receiver itself discarded.
    #[serde(flatten)]
    pub drops: Drops,
    /// How many readers are open.
    #[serde(skip)]
    pub(crate) readers: usize,
}

impl Report {
    /// The fields that a viewer and its store know.
    pub(crate) fn new(stats: ViewerStats, disk: DiskStats) -> Self {
        Self {
            start_delay_s: stats.start_delay.unwrap_or_default().as_secs_f64(),
            stalls: stats.stalls,
            stalled_s: stats.stalled.as_secs_f64(),
            multicast_bytes: stats.multicast_bytes,
            unicast_bytes: stats.unicast_bytes,
            peak_disk_bytes: disk.peak_disk_bytes,
            disk_writes: disk.writes,
            disk_reads: disk.reads,
            ..Self::default()
        }
    }

    /// The figures of two titles together. `readers` is not kept by title, and comes from `self`.
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            start_delay_s: self.start_delay_s.max(other.start_delay_s),
            stalls: self.stalls + other.stalls,
            stalled_s: self.stalled_s + other.stalled_s,
            multicast_bytes: self.multicast_bytes + other.multicast_bytes,
            unicast_bytes: self.unicast_bytes + other.unicast_bytes,
            heard_bytes: self.heard_bytes + other.heard_bytes,
            peak_disk_bytes: self.peak_disk_bytes + other.peak_disk_bytes,
            disk_writes: self.disk_writes + other.disk_writes,
            disk_reads: self.disk_reads + other.disk_reads,
            host_overflows: self.host_overflows + other.host_overflows,
            drops: self.drops.and(other.drops),
            readers: self.readers,
        }
    }

    pub(crate) fn save(&self, path: &Path) -> anyhow::Result<()> {
        std::fs::write(path, serde_json::to_string_pretty(self)? + "\n")
            .with_context(|| format!("cannot write the report {}", path.display()))
    }
}

/// How many packets and frames a receiver has discarded, by reason.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Drops {
    /// Datagrams of other programs, senders, titles, secrets or other wire versions.
    pub foreign_packets: u64,
    /// Datagrams that were cut short, or whose frame or packet number is past the end of the title or the frame.
    pub malformed_packets: u64,
    /// Frames and announcements whose signatures did not match.
    pub bad_signatures: u64,
    /// Frames dropped because the store's queue was full.
    pub store_overruns: u64,
}

impl Drops {
    fn and(self, other: Self) -> Self {
        Self {
            foreign_packets: self.foreign_packets + other.foreign_packets,
            malformed_packets: self.malformed_packets + other.malformed_packets,
            bad_signatures: self.bad_signatures + other.bad_signatures,
            store_overruns: self.store_overruns + other.store_overruns,
        }
    }

    pub(crate) fn count(&mut self, error: WireError) {
        match error {
            WireError::Malformed => self.malformed_packets += 1,
            WireError::Forged => self.bad_signatures += 1,
            _ => self.foreign_packets += 1,
        }
    }
}
