use std::sync::OnceLock;

use bytes::Bytes;
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::wire::shards::ShardDigest;
use fuzzycast_common::wire::{Fields, encode_listings};

/// The encoded listings of the names in one of a catalogue's shards.
pub(crate) struct Shard {
    pub(super) digest: ShardDigest,
    listings: Bytes,
    /// Those of titles that need no lease come first, and take this many bytes.
    standing_bytes: usize,
    envelope: OnceLock<Bytes>,
}

impl Shard {
    pub(crate) fn new(listings: &[Listing]) -> Self {
        let those =
            |leased| encode_listings(listings.iter().filter(|it| it.pickup.leased == leased));
        let (standing, leased) = (those(false), those(true));
        let listings = Bytes::from([&standing[..], &leased].concat());
        Self {
            digest: ShardDigest::of(&listings),
            listings,
            standing_bytes: standing.len(),
            envelope: OnceLock::new(),
        }
    }

    /// Each listing of a title that needs no lease, with its length before it.
    pub(super) fn standing(&self) -> impl Iterator<Item = &[u8]> {
        split(&self.listings[..self.standing_bytes])
    }

    /// The same for the others.
    pub(super) fn leased(&self) -> impl Iterator<Item = &[u8]> {
        split(&self.listings[self.standing_bytes..])
    }

    /// As HTTP serves it.
    pub(super) fn document(&self, encryption: &Encryption) -> Bytes {
        if !encryption.is_secret() {
            return self.listings.clone();
        }
        self.envelope.get_or_init(|| encryption.wrap(self.listings.to_vec()).into()).clone()
    }
}

fn split(mut listings: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = Fields::new(listings).u16().ok()?;
        listings.split_off(..size_of::<u16>() + usize::from(len))
    })
}
