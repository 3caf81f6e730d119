//! What a receiver holds of a catalogue that it fetches in [shards](fuzzycast_common::wire::shards).

use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::shards::{ShardDigest, ShardNumber};
use fuzzycast_common::wire::{Coverage, Page};

/// A catalogue of up to this many pages, about 200 titles, is fetched whole in one request.
pub(crate) const FEW_PAGES: u16 = 24;

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Wanted([u64; ShardNumber::COUNT / 64]);

impl Wanted {
    pub(crate) const ALL: Self = Self([u64::MAX; ShardNumber::COUNT / 64]);

    /// The one that a name is in.
    pub(crate) fn name(name: &str) -> Self {
        let (mut wanted, place) = (Self::default(), ShardNumber::of(name).as_usize());
        wanted.0[place / 64] = 1 << (place % 64);
        wanted
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub(crate) fn contains(self, number: ShardNumber) -> bool {
        self.0[number.as_usize() / 64] >> (number.as_usize() % 64) & 1 == 1
    }
}

#[derive(Debug)]
pub(crate) struct Shard {
    pub(crate) digest: ShardDigest,
    pub(crate) listings: Vec<Listing>,
}

/// What one fetch has brought.
pub(crate) struct ShardUpdate {
    /// The page that came with the table.
    pub(crate) page: Page,
    pub(crate) coverage: Coverage,
    /// One for each [`ShardNumber`].
    pub(crate) held: Vec<Option<Arc<Shard>>>,
    /// Whether each of them is the one in the table. The catalogue may have changed during the fetch.
    pub(crate) is_exact: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Shards {
    pub(super) revision: u32,
    pub(super) is_exact: bool,
    /// When that was last known to be the sender's revision.
    pub(super) confirmed: Moment,
    held: Vec<Option<Arc<Shard>>>,
}

impl Shards {
    pub(super) fn new(now: Moment, ShardUpdate { page, held, is_exact, .. }: ShardUpdate) -> Self {
        Self { revision: page.revision, is_exact, confirmed: now, held }
    }

    pub(super) fn has(&self, wanted: Wanted) -> bool {
        ShardNumber::all().all(|it| !wanted.contains(it) || self.held[it.as_usize()].is_some())
    }

    /// None, if the shard is not held.
    pub(super) fn listings(&self, number: ShardNumber) -> &[Listing] {
        self.held[number.as_usize()].as_ref().map_or(&[], |shard| &shard.listings)
    }

    pub(super) fn has_same_listings(&self, other: &Self) -> bool {
        let digest = |shard: &Option<Arc<Shard>>| shard.as_ref().map(|it| it.digest);
        self.held.iter().map(digest).eq(other.held.iter().map(digest))
    }
}
