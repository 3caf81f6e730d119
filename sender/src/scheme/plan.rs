use std::sync::Arc;

use fuzzycast_common::catalogue::Layers;
use fuzzycast_common::title::{PacketSize, Timeline};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

use super::fuzzycast::{Fuzzycast, Periods};
use super::{Policy, SchemeOptions, layering};
use crate::schedule::Slot;

/// How one title is to be broadcast: all that can be worked out before it goes on the air.
#[derive(Clone, Debug)]
pub struct TitlePlan {
    timeline: Arc<Timeline>,
    options: SchemeOptions,
    layers: Layers,
}

impl TitlePlan {
    /// Plans a title.
    pub fn new(timeline: Arc<Timeline>, options: &SchemeOptions) -> Self {
        let layers = layering::optimal(&timeline, options.wait, options.layers, options.layer_goal);
        Self { timeline, options: options.clone(), layers }
    }

    /// When its frames play.
    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.timeline
    }

    /// The options that it was planned with.
    pub fn options(&self) -> &SchemeOptions {
        &self.options
    }

    /// Its layers.
    pub fn layers(&self) -> &Layers {
        &self.layers
    }

    /// The lowest mean rate that any broadcast with this wait could have.
    pub fn bound(&self) -> BitRate {
        self.timeline.bound(self.options.wait)
    }

    /// The period, in slots, of each frame that repeats whether or not anyone watches.
    pub(crate) fn standing_periods(&self) -> impl Iterator<Item = u64> {
        let periods = Periods::new(self.options.wait);
        self.timeline
            .layout()
            .frames()
            .map(move |frame| periods.ideal(self.timeline.play_time(frame)))
    }

    /// The mean rate of those frames, without headers.
    pub(crate) fn standing_rate(&self) -> BitRate {
        let frames_a_slot: f64 = self.standing_periods().map(|period| 1.0 / period as f64).sum();
        BitRate::of(self.timeline.layout().frame_bytes() as u64, Slot::LENGTH) * frames_a_slot
    }

    /// The mean rate on the wire when nobody watches.
    pub fn wire_rate(&self, packet_size: PacketSize) -> BitRate {
        let layout = self.timeline.layout();
        let packets = usize::from(packet_size.count(layout.record_bytes()));
        let on_wire = layout.record_bytes() + packets * (DataHeader::BYTES + LINK_OVERHEAD);
        self.standing_rate() * (on_wire as f64 / layout.frame_bytes() as f64)
    }

    pub(crate) fn policy(&self) -> Box<dyn Policy> {
        Box::new(Fuzzycast::new(Arc::clone(&self.timeline), self.options.wait))
    }
}
