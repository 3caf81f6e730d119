//! Which layers a viewer may join, under a scheme that limits its rate (OPB) or its buffer (Fuzzycast 3.1.3).

use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::units::{Moment, PlayTime};

use super::frames::Frames;
use super::playout::Playout;
use super::readers::Readers;

/// A layer is joined this long before its first frame comes within the lookahead.
const JOIN_EARLY: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct LayerFilter {
    /// How many layers it may join at once, if it shares the scheme's limit with the other portions of a story.
    pub(super) limit: Option<u8>,
    /// When the next layer comes within the lookahead, if one is still outside it.
    wake: Option<Moment>,
}

impl LayerFilter {
    pub(super) fn next_wake(&self) -> Moment {
        self.wake.unwrap_or(Moment::NEVER)
    }

    /// The earliest of [`Self::within_lookahead`], as many as may be joined at once.
    #[inline]
    pub(super) fn layers(&mut self, now: Moment, frames: &Frames, readers: &Readers) -> ChannelSet {
        let layers = self.within_lookahead(now, frames, readers);
        self.limit.or(frames.scheme().concurrency).map_or(layers, |limit| layers.first(limit))
    }

    /// The layers that have frames which the viewer lacks, and that begin within the lookahead.
    #[inline]
    pub(super) fn within_lookahead(
        &mut self,
        now: Moment,
        frames: &Frames,
        readers: &Readers,
    ) -> ChannelSet {
        let mut layers = frames.map().wanted_layers();
        self.wake = None;
        if frames.scheme().lookahead.is_some() {
            let all = frames.map().layers();
            for (layer, before) in (1..all.count()).map(Channel).zip(all.as_slice()) {
                let join_at = enters_lookahead_at(before.end, frames, readers) - JOIN_EARLY;
                if join_at > now && layers.contains(layer) {
                    layers.set(layer, false);
                    self.wake = Some(self.next_wake().min(join_at));
                }
            }
        }
        layers
    }
}

/// From when a frame with this play time is worth keeping. If it comes sooner, it will come again before it is due.
#[inline]
pub(super) fn enters_lookahead_at(
    play_time: PlayTime,
    frames: &Frames,
    readers: &Readers,
) -> Moment {
    let Some(lookahead) = frames.scheme().lookahead else { return Moment::ZERO };
    let enters_at = |playout: &Playout| match playout.deadline(play_time) {
        Some(_) => playout.wanted_at(play_time) - playout.speed().time_for(lookahead),
        None => Moment::ZERO,
    };
    readers.playouts().iter().map(enters_at).min().unwrap_or_default()
}
