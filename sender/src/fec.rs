//! Plans forward error correction for `--loss`: cuts a title's layers into stripes, and gives each frame its share of
//! its stripe's parity and its stripe's deadline. A *shard* here is one packet of a stripe, of data or of parity.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, Layers};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Stripe, Timeline};
use fuzzycast_common::units::{PlayTime, Share};
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

/// The accepted chance that a stripe loses more packets than it has parity, at the stated loss. A film has a few
/// thousand stripes, so about one viewer in two thousand sees a stall.
const FAILURE: f64 = 2e-7;
/// The most data shards in a stripe. A viewer then decodes 1.4 MB at a time; four times as many shards would save 1.3%
/// of bandwidth at 2% loss.
const MAX_SHARDS: usize = 1024;

/// The bytes of headers on each packet, from Ethernet's to ours.
pub(crate) const HEADERS: usize = DataHeader::BYTES + LINK_OVERHEAD;

/// Each frame's layer, stripe and size as it is transmitted. Without parity, the plan has no stripes.
#[derive(Debug)]
pub(crate) struct FecPlan {
    pub(crate) timeline: Arc<Timeline>,
    pub(crate) layers: Layers,
    pub(crate) packet_size: PacketSize,
    /// In play order, each with the number of parity shards in the stripes before it.
    stripes: Vec<(Stripe, u64)>,
    /// Each frame's index in `stripes`; empty without parity.
    stripe_of: Vec<u32>,
}

impl FecPlan {
    /// Cuts the title into stripes that survive `loss`, unless that is zero. `wait` is `None` if a long stripe costs no
    /// extra bandwidth; stripes are then as long as the limits allow.
    pub(crate) fn new(
        timeline: Arc<Timeline>,
        layers: Layers,
        packet_size: PacketSize,
        wait: Option<Duration>,
        loss: Share,
    ) -> Self {
        let (mut stripes, mut stripe_of) = (Vec::new(), Vec::new());
        if loss.fraction() > 0.0 {
            let mut table = ParityTable::new(loss, packet_size);
            let mut shards = 0;
            stripe_of.resize(timeline.play_order().len(), 0);
            // A viewer leaves a layer once it has the layer's frames, so no stripe may span two layers.
            let layer = |frame: &FrameIndex| layers.of(timeline.play_time(*frame));
            let adjacent = |a: &FrameIndex, b: &FrameIndex| a.next() == *b && layer(a) == layer(b);
            for mut run in timeline.play_order().chunk_by(adjacent) {
                while !run.is_empty() {
                    let stripe = table.cheapest(&timeline, wait, run);
                    for frame in stripe.frames() {
                        stripe_of[frame.as_usize()] = stripes.len() as u32;
                    }
                    stripes.push((stripe, shards));
                    shards += u64::from(stripe.parity_shards());
                    run = &run[stripe.frames().len()..];
                }
            }
        }
        Self { timeline, layers, packet_size, stripes, stripe_of }
    }

    #[inline]
    pub(crate) fn layer(&self, frame: FrameIndex) -> Channel {
        self.layers.of(self.timeline.play_time(frame))
    }

    pub(crate) fn stripes(&self) -> impl ExactSizeIterator<Item = Stripe> {
        self.stripes.iter().map(|(stripe, _)| *stripe)
    }

    /// A frame's stripe, and the number of parity shards in the stripes before it.
    #[inline]
    pub(crate) fn stripe(&self, frame: FrameIndex) -> Option<(Stripe, u64)> {
        self.stripe_of.get(frame.as_usize()).map(|place| self.stripes[*place as usize])
    }

    /// The parity packets that go ahead of a frame.
    #[inline]
    pub(crate) fn parity(&self, frame: FrameIndex) -> u8 {
        self.stripe(frame).map_or(0, |(stripe, _)| stripe.carried_by(frame))
    }

    /// The most parity packets that go ahead of any one frame.
    pub(crate) fn most_parity(&self) -> u8 {
        self.stripes().map(|stripe| stripe.carried_by(stripe.span().start)).max().unwrap_or(0)
    }

    /// The play time by which a frame must have arrived: that of its stripe's first frame, which it may help recover.
    #[inline]
    pub(crate) fn send_by(&self, frame: FrameIndex) -> PlayTime {
        self.timeline.play_time(self.stripe(frame).map_or(frame, |(stripe, _)| stripe.span().start))
    }

    /// The bytes of a frame and of the parity that goes ahead of it, without the seal and headers.
    pub(crate) fn payload_len(&self, frame: FrameIndex) -> usize {
        self.timeline.layout().frame_len(frame)
            + usize::from(self.parity(frame)) * self.packet_size.get()
    }

    /// The factor by which seals and packet headers enlarge the title.
    pub(crate) fn wire_factor(&self) -> f64 {
        let layout = self.timeline.layout();
        let headers = usize::from(self.packet_size.count(layout.record_bytes())) * HEADERS;
        (layout.record_bytes() + headers) as f64 / layout.frame_bytes() as f64
    }

    /// An estimate of [`Self::payload_len`] with the seal and headers.
    pub(crate) fn wire_len(&self, frame: FrameIndex) -> usize {
        (self.payload_len(frame) as f64 * self.wire_factor()) as usize
    }
}

/// Works out how much parity a stripe needs, and caches the answers.
pub(crate) struct ParityTable {
    loss: f64,
    packet_size: PacketSize,
    /// The parity shards needed, by the number of data shards.
    known: HashMap<usize, u16>,
}

impl ParityTable {
    pub(crate) fn new(loss: Share, packet_size: PacketSize) -> Self {
        Self { loss: loss.fraction(), packet_size, known: HashMap::new() }
    }

    /// The packets in a frame, and the most frames in a stripe.
    fn limits(&self, layout: Layout) -> (usize, usize) {
        let packets = usize::from(self.packet_size.count(layout.record_bytes()));
        (packets, (MAX_SHARDS / packets).min(Stripe::MAX_FRAMES.into()))
    }

    /// The parity shards for a stripe of `frames` frames.
    fn parity(&mut self, layout: Layout, frames: usize) -> u16 {
        let data = frames * self.limits(layout).0;
        let parity = self.known.entry(data).or_insert_with(|| {
            let too_few = |&it: &usize| more_lost_than(it, data + it, self.loss) > FAILURE;
            Vec::from_iter(1..usize::from(Stripe::MAX_PARITY)).partition_point(too_few) as u16 + 1
        });
        (*parity).min(frames as u16 * u16::from(Stripe::MAX_CARRIED))
    }

    /// The stripe at the start of a run of adjacent frames that costs the least bandwidth per frame. A longer stripe
    /// needs a smaller share of parity, but its later frames must repeat as often as its first.
    fn cheapest(&mut self, title: &Timeline, wait: Option<Duration>, run: &[FrameIndex]) -> Stripe {
        let layout = title.layout();
        let (packets, longest) = self.limits(layout);
        let mut count = longest;
        if let Some(wait) = wait {
            let period = |frame| (wait + title.play_time(frame).as_duration()).as_secs_f64();
            let mut least = f64::INFINITY;
            // The frames per second that would be sent without stripes.
            let mut needed = 0.0;
            for (frames, &frame) in (1..=longest).zip(run) {
                needed += 1.0 / period(frame);
                let shards = frames * packets + usize::from(self.parity(layout, frames));
                let cost = shards as f64 / period(run[0]) / needed;
                if cost < least {
                    least = cost;
                    count = frames;
                }
            }
        }
        // Split the run evenly, since a short stripe left over at its end would need a far larger share of parity.
        if wait.is_none() || run.len() < 2 * count {
            count = run.len().div_ceil(run.len().div_ceil(count));
        }
        let parity = self.parity(layout, count);
        Stripe::new(run[0], count as u8, parity).expect("the limits have been kept")
    }

    /// The bytes of a run of `frames` frames and their parity, in stripes that are as long as the limits allow.
    pub(crate) fn payload_bytes(&mut self, layout: Layout, frames: usize) -> f64 {
        let mut parity = 0;
        if self.loss > 0.0 && frames > 0 {
            let stripes = frames.div_ceil(self.limits(layout).1);
            parity = stripes * usize::from(self.parity(layout, frames.div_ceil(stripes)));
        }
        frames as f64 * layout.frame_bytes() as f64 + (parity * self.packet_size.get()) as f64
    }
}

/// The chance that more than `limit` of `packets` are lost, if each is lost independently with the chance `loss`.
fn more_lost_than(limit: usize, packets: usize, loss: f64) -> f64 {
    let (mut exactly, mut at_most) = ((1.0 - loss).powi(packets as i32), 0.0);
    for lost in 0..=limit {
        at_most += exactly;
        exactly *= (packets - lost) as f64 / (lost + 1) as f64 * loss / (1.0 - loss);
    }
    1.0 - at_most
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_binomial_tail_is_right() {
        assert!((more_lost_than(1, 3, 0.5) - 0.5).abs() < 1e-12);
        assert!((more_lost_than(0, 100, 0.02) - (1.0 - 0.98f64.powi(100))).abs() < 1e-12);
    }
}
