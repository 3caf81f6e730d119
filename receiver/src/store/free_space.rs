//! Which disk blocks are free.

use std::collections::{BTreeMap, BTreeSet};

use super::DiskBlock;

/// Runs of free blocks. Adjacent runs are merged, since chunks change size with the cache.
/// The last run has no end: the file grows into it.
#[derive(Debug)]
pub(super) struct FreeSpace {
    len_by_start: BTreeMap<usize, usize>,
    /// The same runs as (length, start), for a best-fit search.
    by_len: BTreeSet<(usize, usize)>,
}

impl Default for FreeSpace {
    fn default() -> Self {
        Self { len_by_start: [(0, usize::MAX)].into(), by_len: [(usize::MAX, 0)].into() }
    }
}

impl FreeSpace {
    /// The start of the shortest free run that has `len` blocks.
    pub(super) fn find(&self, len: usize) -> DiskBlock {
        DiskBlock(self.by_len.range((len, 0)..).next().expect("the last run has no end").1)
    }

    /// Takes `len` blocks from where [`Self::find`] found them.
    pub(super) fn take(&mut self, DiskBlock(start): DiskBlock, len: usize) {
        let left = self.remove(start) - len;
        if left > 0 {
            self.add(start + len, left);
        }
    }

    pub(super) fn give_back(&mut self, DiskBlock(mut start): DiskBlock, mut len: usize) {
        len += self.remove(start + len);
        if let Some((&before, &before_len)) = self.len_by_start.range(..start).next_back()
            && before + before_len == start
        {
            len += self.remove(before);
            start = before;
        }
        self.add(start, len);
    }

    fn add(&mut self, start: usize, len: usize) {
        self.len_by_start.insert(start, len);
        self.by_len.insert((len, start));
    }

    /// Removes the run that begins at `start` and returns its length, or zero if there is none.
    fn remove(&mut self, start: usize) -> usize {
        let len = self.len_by_start.remove(&start).unwrap_or(0);
        self.by_len.remove(&(len, start));
        len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_chunks_merge_to_hold_a_large_one() {
        let mut space = FreeSpace::default();
        for start in [0, 2, 4, 6] {
            assert_eq!(space.find(2), DiskBlock(start));
            space.take(DiskBlock(start), 2);
        }
        space.give_back(DiskBlock(0), 2);
        space.give_back(DiskBlock(4), 2);
        assert_eq!([space.find(2), space.find(6)], [DiskBlock(0), DiskBlock(8)]);
        space.give_back(DiskBlock(2), 2);
        assert_eq!([space.find(6), space.find(7)], [DiskBlock(0), DiskBlock(8)]);
    }
}
