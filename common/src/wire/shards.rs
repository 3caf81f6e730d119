//! A large catalogue, as it is fetched over HTTP.
//!
//! Listings are divided among 256 *shards* by a hash of their names, and a signed *table* has each shard's digest. So a
//! viewer who knows a name fetches one shard, and one who has every shard fetches only those that have changed.

use std::ops::Index;

use super::{Page, WireError};
use crate::keys::{Purpose, SigningKey, Statement, statement};

/// Which shard a listing is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardNumber(u8);

impl ShardNumber {
    /// The number of shards.
    pub const COUNT: usize = 256;

    /// The shard of a name. The hash stops at the file name's first dot, so a film and its subtitles share a shard.
    pub fn of(name: &str) -> Self {
        let file = name.rfind('/').map_or(0, |slash| slash + 1);
        let end = name[file..].find('.').map_or(name.len(), |dot| file + dot);
        Self(blake3::hash(&name.as_bytes()[..end]).as_bytes()[0])
    }

    /// Every shard number, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    /// As an index into a per-shard table.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// The first 16 bytes of the BLAKE3 hash of a shard's contents.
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
    /// Builds the table by calling `digest` for each shard.
    pub fn new(digest: impl Fn(ShardNumber) -> ShardDigest) -> Self {
        Self(ShardNumber::all().map(digest).collect())
    }

    /// The digests, and a signature that binds them to a page's run and revision.
    pub fn encode(&self, key: &SigningKey, page: &Page) -> Vec<u8> {
        let mut out: Vec<_> = self.0.iter().flat_map(|digest| digest.0).collect();
        out.extend(key.sign(table_statement(page, &out)));
        out
    }

    /// Verifies and reads the table that came with a page.
    pub fn decode(signed: &[u8], page: &Page) -> Result<Self, WireError> {
        let (bytes, signature) = signed.split_last_chunk().ok_or(WireError::Malformed)?;
        if !page.station.key.verifies(table_statement(page, bytes), signature) {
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

/// What a table's signature covers: the run and the revision of the page, and the digests.
fn table_statement(page: &Page, digests: &[u8]) -> Statement {
    let run = page.station.run.to_be_bytes();
    statement(Purpose::ShardTable, &[&run, &page.revision.to_be_bytes(), digests])
}
