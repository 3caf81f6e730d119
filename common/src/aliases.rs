//! Names from earlier releases, so that programs written against those still compile.

pub(crate) mod catalogue {
    pub use crate::catalogue::PortionInfo as Part;
    pub use crate::catalogue::SchemeInfo as Pickup;
}

pub(crate) mod net {
    pub use crate::net::DatagramBatch as Train;
    pub use crate::net::ReceiveBuffer as Inbox;
}

/// Now `encryption`.
pub mod secrecy {
    pub use crate::encryption::{Encryption as Secrecy, *};
}
