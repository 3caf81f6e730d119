//! Each layer's rate: estimated from the catalogue, until a grant gives the sender's own figures.

use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Layers, Scheme};
use fuzzycast_common::title::Layout;
use fuzzycast_common::units::{BitRate, PlayTime};

use super::on_wire;

/// A layer's span or a wait is taken to be at least this long, so that no rate is infinite.
const SHORTEST: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct LayerRates {
    rates: Vec<BitRate>,
    is_steady: bool,
    is_from_grant: bool,
    /// The most streams that a grant has named at once. Each carries the title's one layer.
    streams: usize,
}

impl LayerRates {
    /// About what the layers carry, going by the catalogue alone.
    pub(super) fn expected(
        layout: Layout,
        layers: &Layers,
        scheme: Scheme,
        wait: Duration,
    ) -> Self {
        let wire_bytes = |layer: Channel| {
            let frames = layers.as_slice()[layer.as_usize()].frames;
            on_wire(u64::from(frames) * layout.frame_bytes() as u64)
        };
        let rate = |(layer, start, end): (Channel, PlayTime, PlayTime)| {
            let span = (end - start).max(SHORTEST);
            let stream = BitRate::of(wire_bytes(layer), span);
            // A frame at play time t repeats every wait + t, so the rate is the integral of stream / (wait + t).
            let periodic = |wait: Duration| {
                stream * span.div_duration_f64((wait + start.as_duration()).max(SHORTEST)).ln_1p()
            };
            match scheme {
                Scheme::Fuzzycast | Scheme::Hybrid => periodic(wait),
                // At its busiest, `demand` sends as much as a periodic broadcast with a very short wait.
                Scheme::Demand => periodic(wait.min(Duration::from_secs(1))),
                // All of OPB's channels have the rate that sends the first segment within the wait.
                Scheme::Opb => BitRate::of(wire_bytes(Channel(0)), wait.max(SHORTEST)),
                // A stream is at least as fast as play. If it is faster than the port, loss will show it.
                Scheme::Merge | Scheme::Unicast => stream,
            }
        };
        Self {
            rates: spans(layers).map(rate).collect(),
            is_steady: matches!(scheme, Scheme::Merge | Scheme::Opb),
            ..Self::default()
        }
    }

    /// `layer_bps` is ignored unless it has one rate for each layer.
    pub(super) fn handle_grant(&mut self, streams: ChannelSet, layer_bps: &[u64]) {
        self.streams = self.streams.max(streams.iter().count());
        if !layer_bps.is_empty() && layer_bps.len() == self.rates.len() {
            self.rates = layer_bps.iter().map(|bps| BitRate::from_bps(*bps as f64)).collect();
            self.is_from_grant = true;
        }
    }

    pub(super) fn of(&self, layer: Channel) -> BitRate {
        self.rates.get(layer.as_usize()).copied().unwrap_or_default() * self.streams.max(1) as f64
    }

    /// Whether the layers are streams, whose rates do not vary.
    pub(super) fn is_steady(&self) -> bool {
        self.is_steady
    }

    /// Whether the rates are from a grant. A sender that gives them also sends missed frames again.
    pub(super) fn is_from_grant(&self) -> bool {
        self.is_from_grant
    }
}

/// Each layer with the play times that it spans.
pub(super) fn spans(layers: &Layers) -> impl Iterator<Item = (Channel, PlayTime, PlayTime)> {
    let ends = layers.as_slice().iter().map(|layer| layer.end);
    let starts = std::iter::once(PlayTime::ZERO).chain(ends.clone());
    (0..).zip(starts.zip(ends)).map(|(layer, (start, end))| (Channel(layer), start, end))
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::catalogue::Layer;

    use super::*;

    #[test]
    fn a_grant_replaces_the_catalogues_rates_only_if_it_has_one_for_each_layer() {
        let layout = Layout::new(2748 * 100, 2).unwrap();
        let layer = |ms| Layer { end: PlayTime::from_millis(ms), frames: 50 };
        let layers = Layers::new(vec![layer(5000), layer(10_000)], layout).unwrap();
        let mut rates =
            LayerRates::expected(layout, &layers, Scheme::Fuzzycast, Duration::from_secs(5));
        let stream = BitRate::of(on_wire(2748 * 50), Duration::from_secs(5));
        rates.handle_grant(ChannelSet::default(), &[1000]);
        assert!(
            !rates.is_from_grant() && (rates.of(Channel(0)) / stream - 2.0_f64.ln()).abs() < 1e-6
        );
        rates.handle_grant(ChannelSet::default(), &[1000, 2000]);
        assert!(rates.is_from_grant() && rates.of(Channel(1)) == BitRate::from_bps(2000.0));
    }
}
