//! A large catalogue, as it is fetched over HTTP.
//!
//! Listings are shared among 256 *shards* by a hash of their names, and a signed *table* has each shard's
//! digest. So a viewer who knows a name fetches one shard, and one who has them all fetches only those that
//! have changed.

use std::ops::Index;

use super::{Page, WireError};
use crate::keys::{Purpose, SIGNATURE_BYTES, SigningKey};

/// Which shard a listing is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardNumber(u8);

impl ShardNumber {
    /// How many there are.
    pub const COUNT: usize = 256;

    /// The shard of a name. Only what comes before the first dot of its last part counts, so that a film's
    /// subtitles are in the same one.
    pub fn of(name: &str) -> Self {
        let file = name.rfind('/').map_or(0, |slash| slash + 1);
        let end = name[file..].find('.').map_or(name.len(), |dot| file + dot);
        Self(blake3::hash(&name.as_bytes()[..end]).as_bytes()[0])
    }

    /// Each in turn.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    /// As an index into a per-shard table.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// Names the contents of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardDigest(pub(crate) [u8; 16]);

impl ShardDigest {
    /// The digest of these encoded listings.
    pub fn of(listings: &[u8]) -> Self {
        let mut digest = [0; 16];
        blake3::Hasher::new().update(listings).finalize_xof().fill(&mut digest);
        Self(digest)
    }
}

/// Each shard's digest, in one revision of a catalogue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardTable(Vec<ShardDigest>);

impl ShardTable {
    /// The table of these digests.
    pub fn new(digest: impl Fn(ShardNumber) -> ShardDigest) -> Self {
        Self(ShardNumber::all().map(digest).collect())
    }

    /// The digests, and a signature that binds them to a page's run and revision.
    pub fn encode(&self, key: &SigningKey, page: &Page) -> Vec<u8> {
        let mut out: Vec<_> = self.0.iter().flat_map(|digest| digest.0).collect();
        out.extend(key.sign(Purpose::ShardTable, &[&version(page), &out]));
        out
    }

    /// Verifies and reads the table that came with a page.
    pub fn decode(signed: &[u8], page: &Page) -> Result<Self, WireError> {
        let (bytes, signature) =
            signed.split_last_chunk::<SIGNATURE_BYTES>().ok_or(WireError::Malformed)?;
        if !page.station.key.verifies(Purpose::ShardTable, &[&version(page), bytes], signature) {
            return Err(WireError::Forged);
        }
        let digests = bytes.as_chunks().0.get(..ShardNumber::COUNT).ok_or(WireError::Malformed)?;
        Ok(Self(digests.iter().copied().map(ShardDigest).collect()))
    }
}

impl Index<ShardNumber> for ShardTable {
    type Output = ShardDigest;

    fn index(&self, number: ShardNumber) -> &ShardDigest {
        &self.0[number.as_usize()]
    }
}

fn version(page: &Page) -> Vec<u8> {
    [&page.station.run.to_be_bytes()[..], &page.revision.to_be_bytes()].concat()
}
