//! What a receiver holds of a catalogue that it fetches in [shards](fuzzycast_common::wire::shards).

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::shards::{ShardDigest, ShardNumber};
use fuzzycast_common::wire::{Coverage, Page};

/// A catalogue of up to this many pages, about 200 titles, is fetched whole in one request.
pub(crate) const FEW_PAGES: u16 = 24;

/// A set of shard numbers, as a bitmap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WantedShards([u64; ShardNumber::COUNT / 64]);

impl WantedShards {
    pub(crate) const ALL: Self = Self([u64::MAX; ShardNumber::COUNT / 64]);

    /// Just the shard that `name` is in.
    pub(crate) fn name(name: &str) -> Self {
        let bit = ShardNumber::of(name).as_usize();
        let mut wanted = Self::default();
        wanted.0[bit / 64] = 1 << (bit % 64);
        wanted
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub(crate) fn contains(self, number: ShardNumber) -> bool {
        self.0[number.as_usize() / 64] >> (number.as_usize() % 64) & 1 == 1
    }
}

/// The shards that a lookup reads. Lookups hold the lock that the socket thread needs, and a library may have
/// 200,000 titles, so a lookup by name or id reads only the shards that can hold the answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scope {
    shards: WantedShards,
    /// Any shard that lists this id is read too.
    id: Option<TitleId>,
}

impl Scope {
    pub(crate) const ALL: Self = Self { shards: WantedShards::ALL, id: None };

    /// The shards that can hold a title whose whole name, or whole id in hexadecimal, is `text`.
    pub(crate) fn name_or_id(text: &str) -> Self {
        let id = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32);
        Self { shards: WantedShards::name(text), id: id.map(|id| TitleId(id.to_be_bytes())) }
    }

    pub(crate) fn id(id: TitleId) -> Self {
        Self { shards: WantedShards::default(), id: Some(id) }
    }
}

/// The bytes of memory that shards take, counted from when each is made until it is dropped. Clones share the count.
#[derive(Clone, Debug, Default)]
pub(crate) struct ShardMemory(Arc<AtomicUsize>);

impl ShardMemory {
    pub(crate) fn bytes(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Debug)]
pub(crate) struct HeldShard {
    pub(crate) digest: ShardDigest,
    listings: Box<[Listing]>,
    /// The ids of its listings, sorted.
    ids: Box<[[u8; 16]]>,
    /// Its approximate size, which is counted in `memory`.
    bytes: usize,
    memory: ShardMemory,
}

impl HeldShard {
    /// `encoded_len` is taken as the estimate of what the listings hold on the heap, such as their names.
    pub(crate) fn new(
        digest: ShardDigest,
        listings: Vec<Listing>,
        encoded_len: usize,
        memory: &ShardMemory,
    ) -> Self {
        let mut ids: Box<[_]> = listings.iter().map(|listing| listing.id.0).collect();
        ids.sort_unstable();
        let bytes = size_of::<Self>() + encoded_len + size_of_val(&*listings) + size_of_val(&*ids);
        memory.0.fetch_add(bytes, Ordering::Relaxed);
        Self { digest, listings: listings.into(), ids, bytes, memory: memory.clone() }
    }
}

impl Drop for HeldShard {
    fn drop(&mut self) {
        self.memory.0.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// The result of one fetch of a catalogue's shards.
pub(crate) struct ShardUpdate {
    /// The page that came with the table.
    pub(crate) page: Page,
    pub(crate) coverage: Coverage,
    /// Indexed by [`ShardNumber`]. `None` for a shard that has not been fetched.
    pub(crate) held: Vec<Option<Arc<HeldShard>>>,
    /// Whether every held shard has the digest in the table. The catalogue may have changed during the fetch.
    pub(crate) is_exact: bool,
}

/// The shards of one catalogue, as the last [`ShardUpdate`] gave them.
#[derive(Clone, Debug)]
pub(super) struct HeldShards {
    pub(super) revision: u32,
    pub(super) is_exact: bool,
    /// Whether the sender had part of its library still to scan at `revision`.
    pub(super) is_provisional: bool,
    /// When the sender was last known to be at `revision`.
    pub(super) confirmed: Moment,
    held: Vec<Option<Arc<HeldShard>>>,
}

impl HeldShards {
    pub(super) fn new(now: Moment, update: ShardUpdate) -> Self {
        let ShardUpdate { page, coverage, held, is_exact } = update;
        let is_provisional = coverage.is_provisional;
        Self { revision: page.revision, is_exact, is_provisional, confirmed: now, held }
    }

    pub(super) fn has(&self, wanted: WantedShards) -> bool {
        ShardNumber::all().all(|it| !wanted.contains(it) || self.held[it.as_usize()].is_some())
    }

    pub(super) fn has_shard_of(&self, name: &str) -> bool {
        self.held[ShardNumber::of(name).as_usize()].is_some()
    }

    /// The listings of each shard that is held and in scope.
    pub(super) fn listings(&self, scope: Scope) -> impl Iterator<Item = &[Listing]> {
        ShardNumber::all().filter_map(move |number| {
            let shard = self.held[number.as_usize()].as_ref()?;
            let is_in_scope = scope.shards.contains(number)
                || scope.id.is_some_and(|id| shard.ids.binary_search(&id.0).is_ok());
            is_in_scope.then_some(&*shard.listings)
        })
    }

    pub(super) fn has_same_listings(&self, other: &Self) -> bool {
        let digest = |shard: &Option<Arc<HeldShard>>| shard.as_ref().map(|it| it.digest);
        self.held.iter().map(digest).eq(other.held.iter().map(digest))
    }
}
