//! The thread that waits for the disk, so that the socket thread does not.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuzzycast_common::title::FrameIndex;

use super::Reel;

/// How long before its slot a frame is asked of the disk, if it is booked by then.
pub(super) const LEAD: Duration = Duration::from_secs(1);
/// How often the socket thread passes on what is booked.
pub(super) const EVERY: Duration = Duration::from_millis(50);

pub(super) type Batch = Vec<(Arc<Reel>, FrameIndex)>;

/// Runs until the socket thread ends.
pub(super) fn run(batches: &Receiver<Batch>) {
    batches.iter().flatten().for_each(|(reel, frame)| reel.prefetch(frame));
}
