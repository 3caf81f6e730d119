//! Waits for disks, so that the socket thread does not. A local disk is asked to have frames in the page
//! cache. A remote mount may have no such cache, and may hang, so its own threads read frames into memory.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use super::Packetizer;
use crate::schedule::Burst;

/// How long before its slot a frame is asked of the disk, if it is booked by then.
pub(super) const LEAD: Duration = Duration::from_secs(1);
/// How often the socket thread passes on what is booked.
pub(super) const EVERY: Duration = Duration::from_millis(50);
/// A record is kept for this long after it is asked for,
const KEEP: Duration = Duration::from_secs(3);
/// or this long after its last burst, for any of its bursts that had to wait.
const KEEP_SENT: Duration = Duration::from_millis(100);

pub(super) type Batch = Vec<(Arc<Packetizer>, FrameIndex)>;

#[derive(Default)]
struct Kept {
    until: Moment,
    /// Once it has been read.
    record: Option<Vec<u8>>,
}

/// One title's records that are being read or have been.
#[derive(Default)]
pub(super) struct ReadAhead {
    kept: Mutex<HashMap<FrameIndex, Kept>>,
    complaints: Mutex<Throttle>,
}

impl ReadAhead {
    /// Makes room for a frame. Returns whether it has yet to be asked for.
    fn expect(&self, now: Moment, frame: FrameIndex) -> bool {
        let mut kept = self.kept.lock();
        kept.retain(|_, it| now < it.until);
        let is_new = !kept.contains_key(&frame);
        kept.entry(frame).or_default().until = now + KEEP;
        is_new
    }

    fn handle_read(&self, frame: FrameIndex, record: Option<Vec<u8>>) {
        if let Entry::Occupied(mut entry) = self.kept.lock().entry(frame) {
            match record {
                Some(_) => entry.get_mut().record = record,
                None => _ = entry.remove(),
            }
        }
    }

    /// Fills `out` from a place in the record of a burst's frame, if that has been read.
    pub(super) fn copy(
        &self,
        now: Moment,
        burst: &Burst,
        start: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        let mut kept = self.kept.lock();
        let Some(Kept { until, record: Some(record) }) = kept.get_mut(&burst.frame) else {
            return Err(io::ErrorKind::WouldBlock.into());
        };
        out.copy_from_slice(&record[start..][..out.len()]);
        if burst.last {
            *until = now + KEEP_SENT;
        }
        Ok(())
    }
}

/// Runs until the socket thread ends.
pub(super) fn run(clock: Clock, batches: &Receiver<Batch>) {
    for (packetizer, frame) in batches.iter().flatten() {
        match packetizer.records {
            Some(_) => read_remote(clock.now(), &packetizer, frame),
            None => packetizer.prefetch(frame),
        }
    }
}

/// Has a frame on a remote mount read into memory. It does not wait.
pub(super) fn read_remote(now: Moment, packetizer: &Arc<Packetizer>, frame: FrameIndex) {
    let Some(records) = packetizer.records.as_ref().filter(|it| it.expect(now, frame)) else {
        return;
    };
    let shared = Arc::clone(packetizer);
    let read = move || {
        let (index, Some(records)) = (&shared.title.index, &shared.records) else { return };
        let mut record = vec![0; index.head.layout.record_len(frame)];
        let result = index.read(frame, 0, &mut record);
        if let Err(error) = &result
            && records.complaints.lock().allows(now)
        {
            log::warn!("cannot read {}: {error}", index.path.display());
        }
        records.handle_read(frame, result.ok().map(|()| record));
    };
    let mount = &packetizer.title.index.mount;
    if mount.is_stuck() || !mount.spawn(read) {
        records.handle_read(frame, None);
    }
}
