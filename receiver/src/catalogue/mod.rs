//! What is on offer, and from whom. Nothing here does I/O.

mod directory;
mod lookup;
pub(crate) mod names;
mod offer;
mod pages;
pub(crate) mod search;
mod shards;
#[cfg(test)]
mod tests;
mod track;
mod uptime;

pub use directory::Contact;
pub(crate) use directory::{Directory, Source};
pub(crate) use lookup::Whereabouts;
pub use offer::Offer;
pub(crate) use offer::Portions;
pub(crate) use pages::Gap;
pub(crate) use shards::{FEW_PAGES, Scope, Shard, ShardMemory, ShardUpdate, Wanted};
pub(crate) use track::Track;
pub(crate) use uptime::Suspension;
