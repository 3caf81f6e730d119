//! The thread that waits for the disk, so that the socket thread does not.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Clock;

use super::Reel;

/// How long before its slot a frame is asked of the disk.
pub(super) const LEAD: Duration = Duration::from_secs(1);
/// How often pages that have been sent leave the resident set.
const RELEASE_EVERY: Duration = Duration::from_secs(2);

pub(super) type Batch = Vec<(Arc<Reel>, FrameIndex)>;

/// Runs until the socket thread ends.
pub(super) fn run(clock: Clock, batches: &Receiver<Batch>) {
    let (mut touched, mut release_at) = (HashMap::new(), clock.now() + RELEASE_EVERY);
    for batch in batches {
        for (reel, frame) in batch {
            reel.prefetch(frame);
            touched.insert(reel.index.id, reel);
        }
        if clock.now() >= release_at {
            touched.drain().for_each(|(_, reel)| reel.release());
            release_at = clock.now() + RELEASE_EVERY;
        }
    }
}
