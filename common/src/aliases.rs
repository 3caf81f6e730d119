//! Names from earlier releases, so that programs written against those still compile.

use crate::encryption::Encryption;
use crate::http::Route;
use crate::wire::WireError;

pub(crate) mod catalogue {
    pub use crate::catalogue::PortionInfo as Part;
    pub use crate::catalogue::SchemeInfo as Pickup;
}

pub(crate) mod net {
    pub use crate::net::DatagramBatch as Train;
    pub use crate::net::ReceiveBuffer as Inbox;
}

/// The `encryption` module.
pub mod secrecy {
    pub use crate::encryption::{Encryption as Secrecy, *};
}

pub(crate) mod sys {
    pub use crate::sys::lower_thread_priority as give_way;
}

#[doc(hidden)]
impl Encryption {
    pub fn wrap(&self, message: Vec<u8>) -> Vec<u8> {
        self.encrypt_message(message)
    }

    pub fn unwrap(&self, bytes: &[u8]) -> Result<Vec<u8>, WireError> {
        self.decrypt_message(bytes)
    }

    pub fn scramble(&self, route: Route, offset: u64, bytes: &mut [u8]) {
        self.apply_resource_cipher(route, offset, bytes);
    }
}
