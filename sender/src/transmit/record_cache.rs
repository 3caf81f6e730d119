//! Records that have been read ahead from a remote mount, so that the socket thread never waits for the mount.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;
use parking_lot::Mutex;

use crate::schedule::Burst;

/// How long a record is kept after it was last requested.
const KEEP_REQUESTED: Duration = Duration::from_secs(3);
/// How long a record is kept after its last burst is sent, in case an earlier burst was deferred.
const KEEP_SENT: Duration = Duration::from_millis(100);

#[derive(Default)]
struct CachedRecord {
    expires: Moment,
    /// `None` while the read is in progress.
    bytes: Option<Bytes>,
}

/// One title's records that have been read, or are being read.
#[derive(Default)]
pub(super) struct RecordCache {
    records: Mutex<HashMap<FrameIndex, CachedRecord>>,
    pub(super) read_warnings: Mutex<Throttle>,
}

impl RecordCache {
    /// Adds or prolongs a frame's entry, and drops expired ones. Returns true if the caller must start the read.
    pub(super) fn request(&self, now: Moment, frame: FrameIndex) -> bool {
        let mut records = self.records.lock();
        records.retain(|_, record| now < record.expires);
        let is_new = !records.contains_key(&frame);
        records.entry(frame).or_default().expires = now + KEEP_REQUESTED;
        is_new
    }

    /// Stores the result of a read. `None` means that the read failed, so the next request starts another.
    pub(super) fn handle_read(&self, frame: FrameIndex, bytes: Option<Bytes>) {
        let mut records = self.records.lock();
        if bytes.is_none() {
            records.remove(&frame);
        } else if let Some(record) = records.get_mut(&frame) {
            record.bytes = bytes;
        }
    }

    /// The record that a burst is cut from, or `None` if it has not been read yet.
    pub(super) fn get(&self, now: Moment, burst: &Burst) -> Option<Bytes> {
        let mut records = self.records.lock();
        let record = records.get_mut(&burst.frame)?;
        let bytes = record.bytes.clone()?;
        if burst.last {
            record.expires = now + KEEP_SENT;
        }
        Some(bytes)
    }
}
