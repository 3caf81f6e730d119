//! Opens multicast sockets that the socket thread polls.

use std::io;

use fuzzycast_common::net::{Interface, Listener};
use mio::{Registry, Token};

#[derive(Clone, Copy)]
pub(crate) struct SocketFactory<'a> {
    pub(super) registry: &'a Registry,
    /// What the poll reports when one of the sockets is readable.
    pub(super) token: Token,
    pub(super) port: u16,
}

impl SocketFactory<'_> {
    pub(super) fn listen(self, interface: &Interface) -> io::Result<Listener> {
        Listener::open(interface, self.port, self.registry, self.token)
    }
}
