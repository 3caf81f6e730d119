//! Which titles are on offer, and from which senders. Nothing here does I/O.

mod directory;
mod held;
mod lookup;
pub(crate) mod names;
mod offer;
pub(crate) mod search;
mod shards;
mod shared;
mod subtitles;
#[cfg(test)]
mod tests;
mod uptime;
mod url;

pub use directory::Contact;
pub(crate) use directory::Directory;
pub(crate) use held::{Gap, PageSource};
pub(crate) use lookup::Availability;
pub use offer::Offer;
pub(crate) use offer::{Portions, StoryPath};
pub(crate) use shards::{FEW_PAGES, HeldShard, Scope, ShardMemory, ShardUpdate, WantedShards};
pub(crate) use shared::SharedDirectory;
pub(crate) use subtitles::OfferedTrack;
pub(crate) use uptime::Suspension;
pub use url::SenderUrl;
