//! What is on offer, and from whom. Nothing here does I/O.

mod directory;
mod lookup;
pub(crate) mod names;
mod offer;
mod pages;
pub(crate) mod search;
mod shards;
mod shared;
#[cfg(test)]
mod tests;
mod track;
mod uptime;
mod url;

pub use directory::Contact;
pub(crate) use directory::{Directory, PageSource};
pub(crate) use lookup::Availability;
pub use offer::Offer;
pub(crate) use offer::{Portions, StoryPath};
pub(crate) use pages::Gap;
pub(crate) use shards::{FEW_PAGES, Scope, Shard, ShardMemory, ShardUpdate, WantedShards};
pub(crate) use shared::SharedDirectory;
pub(crate) use track::Track;
pub(crate) use uptime::Suspension;
pub use url::SenderUrl;
