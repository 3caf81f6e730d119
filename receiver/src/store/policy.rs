//! Which frames go to disk when the cache is full.

use std::cmp::Reverse;

use fuzzycast_common::title::FrameIndex;

use super::MemorySlot;
use super::cursors::Cursors;

/// How a full cache picks the frames to write to disk (Fuzzycast 3.2.2 and 3.2.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum BufferPolicy {
    /// Most compact sequence: the frames that play closest together.
    #[default]
    Mcs,
    /// Most distant playback: the frames that play last. Takes more disk time and space.
    Mdp,
}

impl BufferPolicy {
    /// Picks `batch` of the candidates, of which there must be enough. Candidates and result are in play order.
    pub(super) fn pick(
        self,
        mut candidates: Vec<(FrameIndex, MemorySlot)>,
        batch: usize,
        cursors: &Cursors,
    ) -> Vec<(FrameIndex, MemorySlot)> {
        match self {
            Self::Mcs => most_compact(&candidates, batch).to_vec(),
            Self::Mdp => {
                candidates.select_nth_unstable_by_key(batch - 1, |(frame, _)| {
                    Reverse((cursors.distance(*frame), *frame))
                });
                candidates.truncate(batch);
                candidates.sort_unstable();
                candidates
            }
        }
    }
}

/// The least sparse run of `len` frames; of equals, the last. Sparseness is the sum of distances from the first frame.
fn most_compact(frames: &[(FrameIndex, MemorySlot)], len: usize) -> &[(FrameIndex, MemorySlot)] {
    let index = |(frame, _): &(FrameIndex, MemorySlot)| u64::from(frame.0);
    let mut sum: u64 = frames[..len - 1].iter().map(index).sum();
    let mut best = (u64::MAX, frames);
    for run in frames.windows(len) {
        sum += index(&run[len - 1]);
        let sparseness = sum - index(&run[0]) * len as u64;
        if sparseness <= best.0 {
            best = (sparseness, run);
        }
        sum -= index(&run[0]);
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick(policy: BufferPolicy, frames: &[u32], batch: usize, at: &[u32]) -> Vec<u32> {
        let mut cursors = Cursors::default();
        cursors.set(&at.iter().copied().map(FrameIndex).collect::<Vec<_>>());
        let candidates = frames.iter().map(|frame| (FrameIndex(*frame), MemorySlot(0))).collect();
        policy.pick(candidates, batch, &cursors).iter().map(|(frame, _)| frame.0).collect()
    }

    /// Fuzzycast, figure 23: Run-1 and Run-2 are equally dense.
    #[test]
    fn mcs_prefers_the_run_with_its_frames_near_the_head() {
        let frames = [10, 11, 12, 19, 110, 117, 118, 119];
        assert_eq!(pick(BufferPolicy::Mcs, &frames, 4, &[0]), [10, 11, 12, 19]);
    }

    #[test]
    fn mcs_takes_the_last_of_equal_runs() {
        assert_eq!(pick(BufferPolicy::Mcs, &[1, 2, 10, 11, 20], 2, &[0]), [10, 11]);
    }

    #[test]
    fn mdp_takes_the_frames_that_any_reader_needs_last() {
        let frames = [10, 50, 90, 110, 160];
        assert_eq!(pick(BufferPolicy::Mdp, &frames, 2, &[0]), [110, 160]);
        assert_eq!(pick(BufferPolicy::Mdp, &frames, 2, &[0, 100]), [90, 160]);
    }
}
