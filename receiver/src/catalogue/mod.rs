//! What is on offer, and from whom. Nothing here does I/O.

mod directory;
pub(crate) mod names;
mod offer;
mod pages;
pub(crate) mod search;
mod track;
mod uptime;

pub use directory::Contact;
pub(crate) use directory::{Directory, Source, Whereabouts};
pub use offer::Offer;
pub(crate) use offer::Portions;
pub(crate) use track::Track;
pub(crate) use uptime::Suspension;
