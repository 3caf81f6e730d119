//! Which multicast groups are in use.

use std::collections::HashSet;

use fuzzycast_common::net::{GroupBlock, GroupRange};

/// Lends out blocks of groups from the operator's range.
#[derive(Debug)]
pub(crate) struct GroupPool {
    range: GroupRange,
    /// As a switch tells groups apart.
    taken: HashSet<u32>,
    /// Those that other senders have announced.
    foreign: HashSet<u32>,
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
        Self { range, taken: HashSet::new(), foreign: HashSet::new() }
    }

    /// The same `seed` gets the same block if it is free, so that a title keeps its groups across
    /// restarts, and senders that share a range seldom meet.
    pub(crate) fn take(&mut self, count: u8, seed: u32) -> Result<GroupBlock, NoGroups> {
        let avoids = |set: &HashSet<u32>, block: &GroupBlock| {
            block.mac_bits().all(|bits| !set.contains(&bits))
        };
        let free = || self.range.blocks(count, seed).filter(|block| avoids(&self.taken, block));
        // Sharing groups with another sender wastes bandwidth, but works.
        let block = free().find(|block| avoids(&self.foreign, block)).or_else(|| free().next());
        let block = block.ok_or(NoGroups { range: self.range, count })?;
        self.taken.extend(block.mac_bits());
        Ok(block)
    }

    /// Another sender uses these groups. Says whether this one does too.
    pub(crate) fn note_foreign(&mut self, block: GroupBlock) -> bool {
        /// Anyone can announce, so when this many are known they are learnt afresh.
        const MAX_FOREIGN: usize = 1 << 18;
        if self.foreign.len() >= MAX_FOREIGN {
            self.foreign.clear();
        }
        self.foreign.extend(block.mac_bits());
        block.mac_bits().any(|bits| self.taken.contains(&bits))
    }

    pub(crate) fn is_foreign(&self, block: GroupBlock) -> bool {
        block.mac_bits().any(|bits| self.foreign.contains(&bits))
    }

    pub(crate) fn give_back(&mut self, block: GroupBlock) {
        block.mac_bits().for_each(|bits| _ = self.taken.remove(&bits));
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
}
