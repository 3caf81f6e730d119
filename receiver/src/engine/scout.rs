//! Listens for announcements on every interface that may have a sender.

use std::collections::HashMap;

use anyhow::{Context, anyhow};
use fuzzycast_common::net::{Interface, Listener};
use mio::{Registry, Token};

use crate::options::NetworkOptions;

/// One socket for each interface, so that it knows where a sender was heard.
pub(super) struct Scout {
    pub(super) listeners: HashMap<Interface, Listener>,
}

impl Scout {
    /// Fails only if it can listen nowhere.
    pub(super) fn open(
        options: &NetworkOptions,
        registry: &Registry,
        token: Token,
    ) -> anyhow::Result<Self> {
        let (mut listeners, mut failure) = (HashMap::new(), anyhow!("no network interface is up"));
        for interface in Interface::select(options.interface.as_deref())? {
            let listen = || {
                let listener = Listener::open(interface.family(), options.port, registry, token)?;
                listener
                    .join(interface.family().announcement_group(), &interface)
                    .map(|()| listener)
            };
            match listen().with_context(|| {
                format!("cannot listen on {}, UDP port {}", interface.name, options.port)
            }) {
                Ok(listener) => _ = listeners.insert(interface, listener),
                Err(error) => failure = error,
            }
        }
        if listeners.is_empty() { Err(failure) } else { Ok(Self { listeners }) }
    }
}
