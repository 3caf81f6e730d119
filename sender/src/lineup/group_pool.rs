//! Allocates multicast groups to titles, avoiding the groups of other senders where it can.

use std::collections::HashSet;

use fuzzycast_common::net::{GroupBlock, GroupRange};

/// Lends out blocks of groups from the operator's range.
#[derive(Debug)]
pub(crate) struct GroupPool {
    range: GroupRange,
    /// The groups in use here, by the bits that reach their MAC addresses, since a switch tells groups apart by those.
    taken: HashSet<u32>,
    pub(super) blocks_taken: usize,
    /// The groups that other senders have announced: since the last [`Self::age_foreign`], and in the period before it.
    foreign: [HashSet<u32>; 2],
}

/// The operator's range is used up.
#[derive(Debug, thiserror::Error)]
#[error("no {count} usable groups in a row are free in {range}; widen --groups, or lower --layers")]
pub(crate) struct NoGroups {
    range: GroupRange,
    count: u8,
}

impl GroupPool {
    pub(crate) fn new(range: GroupRange) -> Self {
        Self { range, taken: HashSet::new(), blocks_taken: 0, foreign: Default::default() }
    }

    /// Takes a block of `count` groups. The same `seed` gets the same block if it is free, so that a title keeps its
    /// groups across restarts, and senders that share a range seldom collide.
    pub(crate) fn take(&mut self, count: u8, seed: u32) -> Result<GroupBlock, NoGroups> {
        let is_free = |block: &GroupBlock| block.mac_bits().all(|bits| !self.taken.contains(&bits));
        let free = || self.range.blocks(count, seed).filter(is_free);
        // Sharing groups with another sender wastes bandwidth, but works.
        let block = free().find(|block| !self.is_foreign(*block)).or_else(|| free().next());
        let block = block.ok_or(NoGroups { range: self.range, count })?;
        self.taken.extend(block.mac_bits());
        self.blocks_taken += 1;
        Ok(block)
    }

    /// Records that another sender uses `block`. Returns whether this sender uses any of those groups too.
    pub(crate) fn note_foreign(&mut self, block: GroupBlock) -> bool {
        /// Anyone can announce, so when this many are known the oldest are forgotten early.
        const MAX_FOREIGN: usize = 1 << 17;
        if self.foreign[0].len() >= MAX_FOREIGN {
            self.age_foreign();
        }
        self.foreign[0].extend(block.mac_bits());
        block.mac_bits().any(|bits| self.taken.contains(&bits))
    }

    /// Forgets the groups that other senders have not announced since the last call.
    pub(crate) fn age_foreign(&mut self) {
        self.foreign = [HashSet::new(), std::mem::take(&mut self.foreign[0])];
    }

    pub(crate) fn is_foreign(&self, block: GroupBlock) -> bool {
        block.mac_bits().any(|bits| self.foreign.iter().any(|groups| groups.contains(&bits)))
    }

    pub(crate) fn give_back(&mut self, block: GroupBlock) {
        for bits in block.mac_bits() {
            self.taken.remove(&bits);
        }
        self.blocks_taken -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_never_overlap_and_come_back() {
        let mut pool = GroupPool::new("239.1.1.0/28".parse().unwrap());
        let (first, second) = (pool.take(8, 1).unwrap(), pool.take(5, 1).unwrap());
        assert_ne!(first.first(), second.first());
        assert!(pool.take(4, 1).is_err());
        pool.give_back(first);
        assert_eq!(pool.take(8, 0).unwrap(), first);
    }

    #[test]
    fn another_senders_groups_are_avoided_until_it_stops_announcing_them() {
        let mut pool = GroupPool::new("239.1.1.0/28".parse().unwrap());
        let favourite = pool.take(8, 1).unwrap();
        assert!(pool.note_foreign(favourite));
        pool.give_back(favourite);
        let taken = [(); 2].map(|()| {
            pool.age_foreign();
            pool.take(8, 1).inspect(|block| pool.give_back(*block)).unwrap()
        });
        assert_eq!(taken.map(|block| block == favourite), [false, true]);
    }
}
