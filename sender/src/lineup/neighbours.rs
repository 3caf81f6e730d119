//! Hears other senders' announcements, so that their groups can be avoided.

use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use fuzzycast_common::net::{Inbox, Listener};
use fuzzycast_common::wire::Page;
use parking_lot::Mutex;

use super::Lineup;
use crate::config::Network;

/// Anyone can announce, and each page costs a signature check. A sender sends five a second or so.
const BATCHES_A_SECOND: u32 = 20;

/// Starts a thread that ends with the lineup.
pub(crate) fn start(network: &Network, lineup: &Arc<Mutex<Lineup>>) -> io::Result<()> {
    let (poll, interface) = (mio::Poll::new()?, &network.interface);
    let listener = Listener::open(interface, network.port, poll.registry(), mio::Token(0))?;
    listener.join(interface.family().announcement_group(), interface, None)?;
    let (lineup, secrecy): (Weak<_>, _) = (Arc::downgrade(lineup), network.secrecy.clone());
    thread::Builder::new().name("neighbours".into()).spawn(move || {
        let (mut inbox, _registry) = (Inbox::default(), poll);
        while let Some(lineup) = lineup.upgrade() {
            let _ = listener.receive(&mut inbox);
            for (_, datagram) in inbox.datagrams() {
                if let Ok(page) =
                    Page::decode(secrecy.unwrap(datagram).as_deref().unwrap_or(datagram))
                {
                    lineup
                        .lock()
                        .handle_neighbour(&page)
                        .unwrap_or_else(|error| log::warn!("{error:#}"));
                }
            }
            drop(lineup);
            thread::sleep(Duration::from_secs(1) / BATCHES_A_SECOND);
        }
    })?;
    Ok(())
}
