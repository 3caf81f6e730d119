//! Listens for announcements on every interface that may have a sender.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::net::{Interface, Listener, ReceiveBuffer};
use fuzzycast_common::units::Moment;

use super::sockets::SocketFactory;

/// Interfaces come and go, and a switch with no querier forgets its members. So this often, each socket that has
/// received nothing is opened again. Doing that to a socket that works would lose packets.
const REFRESH: Duration = Duration::from_secs(3);

/// One socket for each interface, so that it knows on which one a sender's announcements arrive.
#[derive(Default)]
pub(super) struct Discovery {
    /// The user's choice of interface.
    wanted: Option<String>,
    /// Each socket, and whether it has received anything since the last refresh.
    listeners: HashMap<Interface, (Listener, bool)>,
    refreshed: Moment,
    /// Why it could not listen on some interface, at the last refresh.
    pub(super) failure: Option<String>,
}

impl Discovery {
    /// Fails only if it can listen nowhere.
    pub(super) fn open(wanted: Option<String>, sockets: SocketFactory<'_>) -> anyhow::Result<Self> {
        let mut discovery = Self { wanted, ..Self::default() };
        discovery.refresh(sockets)?;
        Ok(discovery)
    }

    pub(super) fn tick(&mut self, now: Moment, sockets: SocketFactory<'_>) {
        if now >= self.refreshed + REFRESH {
            self.refreshed = now;
            self.refresh(sockets).unwrap_or_else(|error| log::debug!("{error:#}"));
        }
    }

    fn refresh(&mut self, sockets: SocketFactory<'_>) -> anyhow::Result<()> {
        self.listeners.retain(|_, (_, has_received)| std::mem::take(has_received));
        self.failure = None;
        let mut interfaces = Interface::select(self.wanted.as_deref())?;
        interfaces.retain(|interface| !self.listeners.contains_key(interface));
        // A socket goes on receiving after its interface has changed address, and would report the old one.
        self.listeners.retain(|old, _| {
            !interfaces.iter().any(|new| new.name == old.name && new.family() == old.family())
        });
        for interface in interfaces {
            let listener = sockets.listen(&interface).and_then(|listener| {
                listener.join(interface.family().announcement_group(), &interface, None)?;
                Ok(listener)
            });
            let context =
                || format!("cannot listen on {}, UDP port {}", interface.name, sockets.port);
            match listener.with_context(context) {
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
        buffer: &mut ReceiveBuffer,
        mut handle: impl FnMut(&Interface, &[u8]),
    ) -> bool {
        let mut more = false;
        for (interface, (listener, has_received)) in &mut self.listeners {
            if listener.receive(buffer).unwrap_or(false) {
                more = true;
                *has_received = true;
                buffer.datagrams().for_each(|(_, datagram)| handle(interface, datagram));
            }
        }
        more
    }
}
