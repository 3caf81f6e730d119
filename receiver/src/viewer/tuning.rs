//! Which channels to hear: for one title, and for the portions of a story, which share one port.

use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::units::{Moment, PlayTime};

use super::Viewer;

/// A layer is joined this long before its first frame comes within the lookahead.
const EARLY: Duration = Duration::from_millis(100);

impl Viewer {
    /// The channels to hear: the layers that it needs and that fit its port, or what leases say.
    #[inline]
    pub fn channels(&mut self, now: Moment) -> ChannelSet {
        let unheard = self.hearing.unheard();
        let layers = self.layers(now).without(unheard);
        let mut channels = layers;
        if let Some(leasing) = &mut self.leasing {
            if self.pickup.concurrency.is_some() {
                leasing.report_layers(layers);
            }
            if self.ledger.lacking() > 0 {
                channels = leasing.channels(layers, unheard.is_empty());
            }
        }
        if self.hearing.awaits_choice() {
            channels = ChannelSet::default();
        }
        self.hearing.heard = if channels.is_empty() { channels } else { layers };
        channels
    }

    /// The layers with frames that are wanted, as far as its lookahead and its share of ears go.
    #[inline]
    pub(super) fn layers(&mut self, now: Moment) -> ChannelSet {
        let layers = self.layers_in_sight(now);
        self.ears.or(self.pickup.concurrency).map_or(layers, |ears| layers.first(ears))
    }

    #[inline]
    fn layers_in_sight(&mut self, now: Moment) -> ChannelSet {
        let mut layers = self.ledger.wanted_layers();
        self.sight_wake = Moment::NEVER;
        if self.pickup.lookahead.is_some() {
            for (after, layer) in (1..).map(Channel).zip(
                self.ledger.layers().as_slice().split_last().map_or(&[][..], |(_, inner)| inner),
            ) {
                let at = self.in_sight_at(layer.end) - EARLY;
                if at > now && layers.contains(after) {
                    layers.set(after, false);
                    self.sight_wake = self.sight_wake.min(at);
                }
            }
        }
        layers
    }

    /// From when a frame with this play time is kept. It will come again before it is due.
    #[inline]
    pub(super) fn in_sight_at(&self, play_time: PlayTime) -> Moment {
        let Some(lookahead) = self.pickup.lookahead else { return Moment::ZERO };
        self.lines
            .iter()
            .map(|line| {
                let in_sight = line.wanted_at(play_time) - line.speed().time_for(lookahead);
                line.deadline(play_time).map_or(Moment::ZERO, |_| in_sight)
            })
            .min()
            .unwrap_or_default()
    }

    /// When its earliest reader needs it to begin. One without readers comes last.
    pub(crate) fn begins(&self) -> Moment {
        self.lines
            .iter()
            .filter(|line| line.attached)
            .map(|line| line.planned)
            .min()
            .unwrap_or(Moment::NEVER)
    }
}

/// Holds the viewers of one story's portions to the client rate together. Give them in the story's
/// order, whenever the layers or the leases of any have changed.
pub fn share_port(now: Moment, viewers: &mut [&mut Viewer]) {
    viewers.sort_by_key(|viewer| viewer.begins());
    match viewers.first().and_then(|viewer| viewer.pickup.concurrency) {
        Some(ears) => share_ears(now, viewers, ears),
        None => share_streams(viewers),
    }
}

/// OPB: earlier portions come first, and those that would begin together take turns.
fn share_ears(now: Moment, viewers: &mut [&mut Viewer], ears: u8) {
    let mut claims = Vec::new();
    for (place, viewer) in viewers.iter_mut().enumerate() {
        let begins = viewer.begins();
        claims.extend(
            viewer
                .layers_in_sight(now)
                .first(ears)
                .iter()
                .map(|layer| (begins, layer, place))
                .filter(|_| begins < Moment::NEVER),
        );
        viewer.ears = Some(0);
    }
    claims.sort_unstable();
    claims
        .iter()
        .take(ears.into())
        .for_each(|(.., place)| *viewers[*place].ears.get_or_insert(0) += 1);
}

/// Stream merging: a later portion may have a lease only while no earlier one snoops on a second
/// stream. Of those that would begin together, the one with the closest stream keeps its lease.
fn share_streams(viewers: &mut [&mut Viewer]) {
    let mut spare = true;
    for (rank, rivals) in viewers.chunk_by_mut(|a, b| a.begins() == b.begins()).enumerate() {
        let mut leasings: Vec<_> = rivals
            .iter_mut()
            .filter(|it| !it.has_everything())
            .filter_map(|it| it.leasing.as_mut())
            .collect();
        let lags: Option<Vec<_>> = leasings.iter().map(|leasing| leasing.lag()).collect();
        let closest = lags.and_then(|lags| (0..lags.len()).min_by_key(|place| lags[*place]));
        let allowed = spare || rank == 0;
        for (place, leasing) in leasings.iter_mut().enumerate() {
            leasing.allow(allowed && closest.is_none_or(|closest| closest == place), allowed);
            spare &= !leasing.snoops();
        }
    }
}
