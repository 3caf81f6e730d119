//! The sender's URLs. `docs/protocol.md` describes what each returns.

use std::fmt;
use std::ops::Range;

use crate::keys::KeyTag;
use crate::lease::LeaseId;
use crate::title::{FrameIndex, Layout, TitleId};
use crate::wire::shards::ShardDigest;

/// A run of records that has a URL of its own, so that no cache needs to hold a whole film as one
/// object, or to know how to cut one up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block(pub u32);

impl Block {
    /// A block is at most a megabyte.
    const FRAMES: u32 = 16;

    /// The block that holds a frame.
    pub fn of(frame: FrameIndex) -> Self {
        Self(frame.0 / Self::FRAMES)
    }

    /// Its frames; none if it is past the end.
    pub fn frames(self, layout: Layout) -> Range<FrameIndex> {
        let first =
            |block: u32| FrameIndex(block.saturating_mul(Self::FRAMES).min(layout.frame_count()));
        first(self.0)..first(self.0.saturating_add(1))
    }

    /// Where a frame's record lies in its block.
    pub fn span(layout: Layout, frame: FrameIndex) -> Range<u64> {
        let start = u64::from(frame.0 % Self::FRAMES) * layout.record_bytes() as u64;
        start..start + layout.record_len(frame) as u64
    }
}

/// Something that a sender serves.
///
/// A title's URLs hold its id and the tag of the key that sealed it, so what they return never
/// changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The pages that it announces.
    Catalogue,
    /// A title's play times.
    Timeline(KeyTag, TitleId),
    /// Some of a title's records.
    Block(KeyTag, TitleId, Block),
    /// A viewer's lease on a title, to PUT or DELETE.
    Lease(TitleId, LeaseId),
    /// A viewer's unicast flow of a title, to PUT or DELETE.
    Flow(TitleId, LeaseId),
}

impl Route {
    /// Reads a URL's path.
    pub fn parse(path: &str) -> Option<Self> {
        let parts: Vec<_> = path.strip_prefix("/v1/")?.splitn(5, '/').collect();
        let route = match parts[..] {
            ["catalogue"] => Self::Catalogue,
            ["titles", key, id, "timeline"] => {
                Self::Timeline(KeyTag(from_hex(key)?), TitleId(from_hex(id)?))
            }
            ["titles", key, id, block] => Self::Block(
                KeyTag(from_hex(key)?),
                TitleId(from_hex(id)?),
                Block(block.parse().ok()?),
            ),
            ["leases", id, lease] => {
                Self::Lease(TitleId(from_hex(id)?), LeaseId(u64::from_be_bytes(from_hex(lease)?)))
            }
            ["flows", id, flow] => {
                Self::Flow(TitleId(from_hex(id)?), LeaseId(u64::from_be_bytes(from_hex(flow)?)))
            }
            _ => return None,
        };
        // One spelling for each, so that nobody can fill a cache with copies.
        (route.to_string() == path).then_some(route)
    }
}

/// A route to the catalogue's [shards](crate::wire::shards).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShardRoute {
    /// The first page, and the table of the shards' digests.
    Table,
    /// The shard that has this digest. What it returns never changes.
    Shard(KeyTag, ShardDigest),
}

impl ShardRoute {
    /// Reads a URL's path.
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

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).ok().map(|()| bytes)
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
        for other in [
            path.replace("/7", "/07"),
            path.replace("ab", "AB"),
            path.clone() + "/",
            path.replace("/7", "/../7"),
        ] {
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
