//! The sockets of one title, joined to the layers that it needs.

use std::io;

use fuzzycast_common::catalogue::LayerIndex;
use fuzzycast_common::net::{GroupBlock, Interface, Listener};
use fuzzycast_common::units::{BitRate, ByteSize};
use mio::{Registry, Token};

use crate::directory::Offer;
use crate::viewer::LayerSet;

pub(super) struct Tuner {
    pub(super) listeners: Vec<Listener>,
    groups: GroupBlock,
    layer_count: u8,
    interface: Interface,
    joined: LayerSet,
}

impl Tuner {
    pub(super) fn open(
        offer: &Offer,
        port: u16,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        let Offer { listing, interface, .. } = offer;
        let layer_count = listing.layers.count();
        let open = |_| Listener::open(interface.family(), port, registry, token);
        let listeners: Vec<_> = (0..usize::from(layer_count).div_ceil(Listener::MAX_GROUPS))
            .map(open)
            .collect::<Result<_, _>>()?;

        let streams =
            (listing.duration.as_secs_f64() / listing.wait.as_secs_f64().max(0.1)).ln_1p();
        let rate = listing.mean_rate() * streams.max(1.0);
        for listener in &listeners {
            size_buffer(listener, rate)?;
        }
        Ok(Self {
            listeners,
            groups: listing.groups,
            layer_count,
            interface: interface.clone(),
            joined: LayerSet::default(),
        })
    }

    pub(super) fn joined(&self) -> LayerSet {
        self.joined
    }

    /// Joins and leaves until it hears just these layers.
    pub(super) fn tune(&mut self, wanted: LayerSet) -> io::Result<()> {
        if wanted == self.joined {
            return Ok(());
        }
        for layer in (0..self.layer_count).map(LayerIndex) {
            let (listener, group) = (
                &self.listeners[layer.as_usize() / Listener::MAX_GROUPS],
                self.groups.group(layer),
            );
            match (self.joined.contains(layer), wanted.contains(layer)) {
                (false, true) => listener.join(group, &self.interface)?,
                (true, false) => listener.leave(group, &self.interface)?,
                _ => {}
            }
            self.joined.set(layer, wanted.contains(layer));
        }
        Ok(())
    }

    /// Datagrams that this host has dropped for want of buffer.
    pub(super) fn overflows(&self) -> u64 {
        self.listeners.iter().filter_map(Listener::overflow_count).map(u64::from).sum()
    }
}

/// Asks for half a second of the broadcast, to ride out a busy CPU. Under a twentieth is trouble.
fn size_buffer(listener: &Listener, rate: BitRate) -> io::Result<()> {
    let wanted = ((rate.bps() / 8.0 / 2.0) as usize).clamp(1 << 20, 64 << 20);
    let granted = listener.grow_buffer(wanted)?;
    if (granted as f64) < rate.bps() / 8.0 / 20.0 {
        log::warn!(
            "the socket's buffer is {}, which is little for {rate}; as root, run: sysctl net.core.rmem_max={wanted}",
            ByteSize(granted as u64)
        );
    }
    Ok(())
}
