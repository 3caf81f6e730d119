//! Listens for announcements on every interface that may have a sender.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::net::{Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::Moment;

use super::Sockets;

/// Interfaces come and go, and a switch with no querier forgets its members. So this often, the
/// scout starts afresh wherever it has heard nothing. Rejoining where all is well would lose packets.
const REFRESH: Duration = Duration::from_secs(3);

/// One socket for each interface, so that it knows where a sender was heard.
#[derive(Default)]
pub(super) struct Discovery {
    /// The user's choice of interface.
    wanted: Option<String>,
    /// With whether each has heard anything since the last refresh.
    listeners: HashMap<Interface, (Listener, bool)>,
    refreshed: Moment,
    /// Why it could not listen on some interface, at the last refresh.
    pub(super) failure: Option<String>,
}

impl Discovery {
    /// Fails only if it can listen nowhere.
    pub(super) fn open(wanted: Option<String>, sockets: Sockets<'_>) -> anyhow::Result<Self> {
        let mut discovery = Self { wanted, ..Self::default() };
        discovery.refresh(sockets).map(|()| discovery)
    }

    pub(super) fn tick(&mut self, now: Moment, sockets: Sockets<'_>) {
        if now >= self.refreshed + REFRESH {
            self.refreshed = now;
            self.refresh(sockets).unwrap_or_else(|error| log::debug!("{error:#}"));
        }
    }

    fn refresh(&mut self, sockets: Sockets<'_>) -> anyhow::Result<()> {
        self.listeners.retain(|_, (_, heard)| std::mem::take(heard));
        self.failure = None;
        let mut interfaces = Interface::select(self.wanted.as_deref())?;
        interfaces.retain(|interface| !self.listeners.contains_key(interface));
        // A socket goes on hearing after its interface has changed address, and would report the old one.
        self.listeners.retain(|old, _| {
            !interfaces.iter().any(|new| new.name == old.name && new.family() == old.family())
        });
        for interface in interfaces {
            let listen = || {
                let listener = sockets.listen(&interface)?;
                listener
                    .join(interface.family().announcement_group(), &interface, None)
                    .map(|()| listener)
            };
            match listen().with_context(|| {
                format!("cannot listen on {}, UDP port {}", interface.name, sockets.port)
            }) {
                Ok(listener) => _ = self.listeners.insert(interface, (listener, false)),
                Err(error) => self.failure = Some(format!("{error:#}")),
            }
        }
        let failure = self.failure.as_deref().unwrap_or("no network interface is up");
        ensure!(!self.listeners.is_empty(), "{failure}");
        Ok(())
    }

    /// Takes one batch from each socket, and says whether there may be more.
    pub(super) fn receive(
        &mut self,
        inbox: &mut ReceiveBuffer,
        mut handle: impl FnMut(&Interface, &[u8]),
    ) -> bool {
        let mut more = false;
        for (interface, (listener, heard)) in &mut self.listeners {
            if listener.receive(inbox).unwrap_or(false) {
                (more, *heard) = (true, true);
                inbox.datagrams().for_each(|(_, datagram)| handle(interface, datagram));
            }
        }
        more
    }
}
