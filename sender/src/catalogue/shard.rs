//! One shard of the catalogue: the listings whose names hash to it.

use std::sync::OnceLock;

use bytes::Bytes;
use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::encryption::Encryption;
use fuzzycast_common::wire::shards::ShardDigest;
use fuzzycast_common::wire::{Fields, encode_listings};

pub(crate) struct EncodedShard {
    pub(super) digest: ShardDigest,
    listings: Bytes,
    /// The listings of always-on titles come first, and take this many bytes.
    always_on_bytes: usize,
    /// The listings in encrypted form, made when first asked for.
    envelope: OnceLock<Bytes>,
}

impl EncodedShard {
    pub(crate) fn new(listings: &[Listing]) -> Self {
        let always_on = encode_listings(listings.iter().filter(|it| !it.pickup.leased));
        let leased = encode_listings(listings.iter().filter(|it| it.pickup.leased));
        let listings = Bytes::from([&always_on[..], &leased].concat());
        let digest = ShardDigest::of(&listings);
        Self { digest, listings, always_on_bytes: always_on.len(), envelope: OnceLock::new() }
    }

    /// The encoded listing of each always-on title, with its length prefix.
    pub(super) fn always_on(&self) -> impl Iterator<Item = &[u8]> {
        split(&self.listings[..self.always_on_bytes])
    }

    /// The encoded listing of each leased title, with its length prefix.
    pub(super) fn leased(&self) -> impl Iterator<Item = &[u8]> {
        split(&self.listings[self.always_on_bytes..])
    }

    /// The shard as HTTP serves it: encrypted, if the sender has a secret.
    pub(super) fn document(&self, encryption: &Encryption) -> Bytes {
        if !encryption.is_secret() {
            return self.listings.clone();
        }
        let encrypt = || encryption.encrypt_message(self.listings.to_vec()).into();
        self.envelope.get_or_init(encrypt).clone()
    }
}

fn split(mut listings: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = Fields::new(listings).u16().ok()?;
        listings.split_off(..size_of::<u16>() + usize::from(len))
    })
}
