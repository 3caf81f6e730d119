//! What goes on the air for each frame, and by when: with `--loss`, its stripe's parity and its
//! stripe's deadline.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Layers;
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Stripe, Timeline};
use fuzzycast_common::units::{PlayTime, Share};
use fuzzycast_common::wire::{DataHeader, LINK_OVERHEAD};

/// The chance that a stripe loses more than its parity at the stated loss. A film has a few
/// thousand, so about one viewer in two thousand sees a stall.
const FAILURE: f64 = 2e-7;
/// The most data shards in a stripe. A viewer decodes 1.4 MB at a time; four times that would
/// save 1.3% of bandwidth at 2% loss.
const MAX_SHARDS: usize = 1024;

/// The bytes of headers on each packet, from Ethernet's to ours.
pub(crate) const HEADERS: usize = DataHeader::BYTES + LINK_OVERHEAD;

/// How much larger a title's frames are on the wire.
pub(crate) fn wire_factor(layout: Layout, size: PacketSize) -> f64 {
    (layout.record_bytes() + usize::from(size.count(layout.record_bytes())) * HEADERS) as f64
        / layout.frame_bytes() as f64
}

#[derive(Debug)]
pub(crate) struct FecPlan {
    pub(crate) timeline: Arc<Timeline>,
    pub(crate) packet_size: PacketSize,
    /// In play order, each with the number of parity shards in those before it.
    stripes: Vec<(Stripe, u64)>,
    /// Each frame's place in `stripes`, if there are any.
    stripe_of: Vec<u32>,
}

impl FecPlan {
    /// Cuts the title into stripes that survive `loss`, unless that is zero. Without a `wait`,
    /// their spans cost nothing, so they are as long as they may be.
    pub(crate) fn new(
        timeline: Arc<Timeline>,
        layers: &Layers,
        packet_size: PacketSize,
        wait: Option<Duration>,
        loss: Share,
    ) -> Self {
        let (mut stripes, mut stripe_of) = (Vec::new(), Vec::new());
        if loss.fraction() > 0.0 {
            let mut cutter =
                Cutter { timeline: &timeline, wait, table: ParityTable::new(loss, packet_size) };
            let layer = |frame: &FrameIndex| layers.of(timeline.play_time(*frame));
            let mut shards = 0;
            stripe_of.resize(timeline.play_order().len(), 0);
            // A viewer leaves a layer when it has its frames, so no stripe may lie in two.
            for mut run in
                timeline.play_order().chunk_by(|a, b| a.next() == *b && layer(a) == layer(b))
            {
                while !run.is_empty() {
                    let stripe = cutter.cheapest(run);
                    stripe
                        .frames()
                        .for_each(|frame| stripe_of[frame.as_usize()] = stripes.len() as u32);
                    stripes.push((stripe, shards));
                    shards += u64::from(stripe.parity_shards());
                    run = &run[stripe.frames().len()..];
                }
            }
        }
        Self { timeline, packet_size, stripes, stripe_of }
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

    /// The most that any frame carries.
    pub(crate) fn most_parity(&self) -> u8 {
        self.stripes().map(|stripe| stripe.carried_by(stripe.span().start)).max().unwrap_or(0)
    }

    /// The play time by which a frame must have come: that of the first frame which it may mend.
    #[inline]
    pub(crate) fn send_by(&self, frame: FrameIndex) -> PlayTime {
        self.timeline.play_time(self.stripe(frame).map_or(frame, |(stripe, _)| stripe.span().start))
    }

    /// A frame's bytes and its parity.
    pub(crate) fn air_len(&self, frame: FrameIndex) -> usize {
        self.timeline.layout().frame_len(frame)
            + usize::from(self.parity(frame)) * self.packet_size.get()
    }

    /// About the same with its seal and headers.
    pub(crate) fn wire_len(&self, frame: FrameIndex) -> usize {
        (self.air_len(frame) as f64 * wire_factor(self.timeline.layout(), self.packet_size))
            as usize
    }
}

struct Cutter<'a> {
    timeline: &'a Timeline,
    wait: Option<Duration>,
    table: ParityTable,
}

impl Cutter<'_> {
    /// The stripe at the start of a run of frames that costs the least bandwidth for each frame.
    /// A longer one needs a smaller share of parity, but sends its later frames too often.
    fn cheapest(&mut self, run: &[FrameIndex]) -> Stripe {
        let layout = self.timeline.layout();
        let (packets, longest) = self.table.limits(layout);
        let mut count = longest;
        if let Some(wait) = self.wait {
            let period = |frame: &FrameIndex| {
                (wait + self.timeline.play_time(*frame).as_duration()).as_secs_f64()
            };
            let (mut least, mut needed) = (f64::INFINITY, 0.0);
            for (frames, frame) in (1..=longest).zip(run) {
                needed += 1.0 / period(frame);
                let cost = (frames * packets + usize::from(self.table.parity(layout, frames)))
                    as f64
                    / period(&run[0])
                    / needed;
                if cost < least {
                    (least, count) = (cost, frames);
                }
            }
        }
        // A scrap at the end of the run would need far more than its share of parity.
        if self.wait.is_none() || run.len() < 2 * count {
            count = run.len().div_ceil(run.len().div_ceil(count));
        }
        Stripe::new(run[0], count as u8, self.table.parity(layout, count))
            .expect("the limits have been kept")
    }
}

/// How much parity a stripe needs.
pub(crate) struct ParityTable {
    loss: f64,
    packet_size: PacketSize,
    /// By the number of data shards.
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

    fn parity(&mut self, layout: Layout, frames: usize) -> u16 {
        let data = frames * self.limits(layout).0;
        let too_few = |parity: &u16| {
            more_lost_than(usize::from(*parity), data + usize::from(*parity), self.loss) > FAILURE
        };
        let parity = self.known.entry(data).or_insert_with(|| {
            (1..Stripe::MAX_PARITY).collect::<Vec<_>>().partition_point(too_few) as u16 + 1
        });
        (*parity).min(frames as u16 * u16::from(Stripe::MAX_CARRIED))
    }

    /// What a run of so many frames comes to, in stripes that are as long as they may be.
    pub(crate) fn air_bytes(&mut self, layout: Layout, frames: usize) -> f64 {
        let stripes = if self.loss > 0.0 { frames.div_ceil(self.limits(layout).1) } else { 0 };
        let parity = if stripes > 0 {
            stripes * usize::from(self.parity(layout, frames.div_ceil(stripes)))
        } else {
            0
        };
        frames as f64 * layout.frame_bytes() as f64 + (parity * self.packet_size.get()) as f64
    }
}

/// The chance that more than `limit` of `packets` are lost, each by itself with the chance `loss`.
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
