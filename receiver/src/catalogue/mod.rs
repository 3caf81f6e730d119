//! Which titles are on offer, and from which senders. Nothing here does I/O.

mod directory;
mod lookup;
pub(crate) mod names;
mod offer;
pub(crate) mod search;
mod sender_catalogue;
mod shards;
mod shared;
mod subtitles;
mod suspension;
#[cfg(test)]
mod tests;
mod url;

pub use directory::Contact;
pub(crate) use directory::Directory;
pub(crate) use lookup::Availability;
pub use offer::Offer;
pub(crate) use offer::{Portions, StoryPath};
pub(crate) use sender_catalogue::{Gap, PageSource};
pub(crate) use shards::{FEW_PAGES, HeldShard, Scope, ShardMemory, ShardUpdate, WantedShards};
pub(crate) use shared::SharedDirectory;
pub(crate) use subtitles::OfferedTrack;
pub(crate) use suspension::Suspension;
pub use url::SenderUrl;
