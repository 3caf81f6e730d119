//! The sender's URLs. `docs/protocol.md` describes what each returns.

use std::fmt;
use std::ops::Range;

use crate::keys::KeyTag;
use crate::lease::LeaseId;
use crate::title::{FrameIndex, Layout, TitleId};
use crate::wire::shards::ShardDigest;

/// Sixteen consecutive records with a URL of their own, so that a cache need not store or split a whole film.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block(pub u32);

impl Block {
    /// Records are under 62 kB, so a block is under a megabyte.
    const FRAMES: u32 = 16;

    /// The block that holds a frame.
    pub fn of(frame: FrameIndex) -> Self {
        Self(frame.0 / Self::FRAMES)
    }

    /// The block's frames; empty if the block is past the end of the title.
    pub fn frames(self, layout: Layout) -> Range<FrameIndex> {
        let first =
            |block: u32| FrameIndex(block.saturating_mul(Self::FRAMES).min(layout.frame_count()));
        first(self.0)..first(self.0.saturating_add(1))
    }

    /// The byte range of a frame's record within its block.
    pub fn span(layout: Layout, frame: FrameIndex) -> Range<u64> {
        let start = u64::from(frame.0 % Self::FRAMES) * layout.record_bytes() as u64;
        start..start + layout.record_len(frame) as u64
    }
}

/// A resource that a sender serves.
///
/// A title's URLs contain its id and the tag of the key that sealed it, so their contents never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// All the pages that the sender announces.
    Catalogue,
    /// A title's play times.
    Timeline(KeyTag, TitleId),
    /// One block of a title's records.
    Block(KeyTag, TitleId, Block),
    /// A viewer's lease on a title, to PUT or DELETE.
    Lease(TitleId, LeaseId),
    /// A viewer's unicast flow of a title, to PUT or DELETE.
    Flow(TitleId, LeaseId),
}

impl Route {
    /// Parses a URL's path; `None` unless it is exactly what `Display` writes.
    pub fn parse(path: &str) -> Option<Self> {
        let parts: Vec<_> = path.strip_prefix("/v1/")?.splitn(5, '/').collect();
        let key_tag = |text| from_hex(text).map(KeyTag);
        let title = |text| from_hex(text).map(TitleId);
        let lease = |text| from_hex(text).map(u64::from_be_bytes).map(LeaseId);
        let route = match parts[..] {
            ["catalogue"] => Self::Catalogue,
            ["titles", key, id, "timeline"] => Self::Timeline(key_tag(key)?, title(id)?),
            ["titles", key, id, n] => {
                Self::Block(key_tag(key)?, title(id)?, Block(n.parse().ok()?))
            }
            ["leases", id, number] => Self::Lease(title(id)?, lease(number)?),
            ["flows", id, number] => Self::Flow(title(id)?, lease(number)?),
            _ => return None,
        };
        // Only the canonical spelling is accepted, so that nobody can fill a cache with copies of one resource.
        (route.to_string() == path).then_some(route)
    }
}

/// A route to the catalogue's [shards](crate::wire::shards).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShardRoute {
    /// The first page, and the table of the shards' digests.
    Table,
    /// The shard that has this digest. Its contents never change.
    Shard(KeyTag, ShardDigest),
}

impl ShardRoute {
    /// Parses a URL's path; `None` unless it is exactly what `Display` writes.
    pub fn parse(path: &str) -> Option<Self> {
        let route = match path.strip_prefix("/v1/shards")? {
            "" => Self::Table,
            rest => {
                let (key, digest) = rest.strip_prefix('/')?.split_once('/')?;
                Self::Shard(KeyTag(from_hex(key)?), ShardDigest(from_hex(digest)?))
            }
        };
        (route.to_string() == path).then_some(route)
    }
}

/// The URL's path.
impl fmt::Display for ShardRoute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table => write!(f, "/v1/shards"),
            Self::Shard(key, digest) => write!(f, "/v1/shards/{key}/{}", hex::encode(digest.0)),
        }
    }
}

fn from_hex<T: hex::FromHex>(text: &str) -> Option<T> {
    T::from_hex(text).ok()
}

/// The URL's path.
impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Catalogue => write!(f, "/v1/catalogue"),
            Self::Lease(id, lease) => write!(f, "/v1/leases/{id}/{lease}"),
            Self::Flow(id, flow) => write!(f, "/v1/flows/{id}/{flow}"),
            Self::Timeline(key, id) => write!(f, "/v1/titles/{key}/{id}/timeline"),
            Self::Block(key, id, block) => write!(f, "/v1/titles/{key}/{id}/{}", block.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_has_one_spelling() {
        let route = Route::Block(KeyTag([0xab; 8]), TitleId([1; 16]), Block(7));
        let path = route.to_string();
        assert_eq!(Route::parse(&path), Some(route));
        for (from, to) in [("/7", "/07"), ("ab", "AB"), ("/7", "/7/"), ("/7", "/../7")] {
            let other = path.replace(from, to);
            assert_eq!(Route::parse(&other), None, "{other}");
        }
    }

    #[test]
    fn the_last_block_is_short() {
        let layout = Layout::new(2748 * 17 + 10, 2).unwrap();
        assert_eq!(Block(1).frames(layout), FrameIndex(16)..FrameIndex(18));
        assert_eq!(Block::span(layout, FrameIndex(17)), 2816..2816 + 78);
        assert!(Block(u32::MAX).frames(layout).is_empty());
    }
}
