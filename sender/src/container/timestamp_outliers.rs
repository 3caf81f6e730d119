//! Finds damaged timestamps: those that jump away from their stream, which then goes on as before.
//!
//! The [`Splicer`](super::Splicer) would take the step forwards for a gap and the step back for a
//! splice, so each would make the title seconds longer.

use std::collections::{BTreeMap, BTreeSet};

use arrayvec::ArrayVec;

use super::Timestamp;
use super::timestamp_splicer::{MAX_GAP, MAX_STEP_BACK, Ticks};

/// The most outliers in a row. A longer run is a clip that was spliced in.
const MAX_RUN: usize = 3;
/// Bounds memory at about 20 MiB. Further outliers count as splices.
const MAX_OUTLIERS: usize = 1 << 20;

#[derive(Clone, Copy)]
struct SeenTimestamp {
    /// Identifies the timestamp within its file: a byte offset, or a packet's number.
    position: u64,
    ticks: Ticks,
}

/// A file's damaged timestamps. One pass calls `note` for each audio or video timestamp, and the next skips `found`.
#[derive(Default)]
pub(super) struct Outliers {
    /// Each stream's latest timestamps, other than outliers.
    recent: BTreeMap<usize, ArrayVec<SeenTimestamp, { MAX_RUN + 1 }>>,
    /// The position of each outlier.
    pub(super) found: BTreeSet<u64>,
}

impl Outliers {
    pub(super) fn note(&mut self, stream: usize, position: u64, ticks: Ticks) {
        let recent = self.recent.entry(stream).or_default();
        let run_start = match &recent[..] {
            // A stream's first timestamp has no predecessor, so it is an outlier if the second is seconds before it.
            [first] if (MAX_STEP_BACK..MAX_GAP).contains(&first.ticks.since(ticks)) => Some(0),
            _ => (1..recent.len())
                .find(|start| is_excursion(recent[start - 1].ticks, &recent[*start..], ticks)),
        };
        if let Some(start) = run_start
            && self.found.len() < MAX_OUTLIERS
        {
            self.found.extend(recent.drain(start..).map(|stamp| stamp.position));
        }
        if recent.is_full() {
            recent.remove(0);
        }
        recent.push(SeenTimestamp { position, ticks });
    }
}

/// Whether `after` follows on from `before`, and every timestamp of the `run` between them is far from both.
fn is_excursion(before: Ticks, run: &[SeenTimestamp], after: Ticks) -> bool {
    let step = after.since(before);
    let distance = |stamp: &SeenTimestamp| before.since(stamp.ticks).max(stamp.ticks.since(after));
    // A jump of over `MAX_GAP` is a splice both ways, which adds no time and needs no second pass.
    let nearest = run.iter().map(distance).min();
    step > Timestamp::ZERO
        && step <= MAX_GAP
        && nearest.is_some_and(|nearest| nearest > MAX_STEP_BACK && nearest <= MAX_GAP)
}
