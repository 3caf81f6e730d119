//! The `opb` scheme: Optimized Periodic Broadcast (Mahanti, Eager, Vernon and Sundaram-Stukel), as Zhao, Eager and
//! Vernon describe it in "Scalable On-Demand Streaming of Non-Linear Media".
//!
//! Each segment repeats on a channel of its own. A viewer receives a few channels at a time, and moves on as each
//! segment completes, so it never receives more than the client rate.

mod planner;
mod segments;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::{Directions, LeaseId};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::units::{BitRate, Moment};
use planner::plan_portions;
pub(super) use segments::Segments;

use super::{PlanOptions, TitlePlan, plan::SchemeDefinition};
use crate::calendar::{LastSent, Slot};
use crate::fec::FecPlan;
use crate::policy::{Booker, CHOOSE_LAYERS, LeaseUpdate, Policy};

/// Frames are booked this far ahead, to give the disk time to read them.
const HORIZON: Duration = Duration::from_secs(1);

pub(super) const DEFINITION: SchemeDefinition = SchemeDefinition {
    needs_leases: |options| options.stop_idle,
    keeps_client_rate: true,
    shares_openings: false,
    allows_spare: |_| true,
    plan: |timeline, options| Ok(plan_portions(&[timeline], None, options)?.remove(0)),
    plan_story: Some(|story, timelines, options| plan_portions(timelines, Some(story), options)),
    policy: |plan| Box::new(Opb::new(plan)),
    expected_rate,
    buffer_bytes: |plan| segments(plan).peak_buffer(plan.timeline(), plan.wait),
};

fn segments(plan: &TitlePlan) -> &Segments {
    plan.details().expect("opb made the plan")
}

impl Segments {
    /// The plan of a title that is cut into these segments.
    pub(super) fn plan(&self, timeline: Arc<Timeline>, options: &PlanOptions) -> TitlePlan {
        let loss = options.loss.unwrap_or_default();
        // A segment is complete before it plays, so long stripes cost no bandwidth. The wait of `None` says so.
        let fec = FecPlan::new(timeline, self.layers.clone(), options.packet_size, None, loss);
        TitlePlan {
            concurrency: Some(self.limits.concurrency),
            lookahead: self.limits.lookahead,
            details: Some(Arc::new(self.clone())),
            ..TitlePlan::from_fec(fec, options)
        }
    }
}

fn expected_rate(plan: &TitlePlan, arrivals: f64) -> BitRate {
    if !plan.options.stop_idle {
        return segments(plan).rates().sum();
    }
    // A channel runs if any viewer has arrived within its last cycle, which has the chance 1 - e^(-λ × cycle).
    let channels = segments(plan).rates().zip(&segments(plan).cycles);
    channels.map(|(rate, cycle)| rate * -(-plan.per_second(arrivals) * cycle).exp_m1()).sum()
}

/// One channel, which repeats one segment.
struct Carousel {
    /// The segment's frames, and the next frame to book, as indices in play order.
    ranks: Range<usize>,
    next: usize,
    next_at: Moment,
    rate: BitRate,
}

struct Opb {
    carousels: Vec<Carousel>,
    /// The highest rate of any channel. Every channel is paced at this rate.
    rate: BitRate,
    /// With `--stop-idle`, the channels that each viewer has joined.
    leases: Option<HashMap<LeaseId, ChannelSet>>,
    /// A cache of the channels to send; `None` after `leases` has changed.
    wanted: Option<ChannelSet>,
}

impl Opb {
    fn new(plan: &TitlePlan) -> Self {
        let mut carousels: Vec<Carousel> = Vec::new();
        for (layer, cycle) in plan.layers().as_slice().iter().zip(&segments(plan).cycles) {
            let first = carousels.last().map_or(0, |before| before.ranks.end);
            let ranks = first..first + layer.frames as usize;
            let frames = &plan.timeline().play_order()[ranks.clone()];
            let bytes: usize = frames.iter().map(|frame| plan.fec.payload_len(*frame)).sum();
            let rate = BitRate::from_bps(bytes as f64 * 8.0 / cycle);
            carousels.push(Carousel { ranks, next: first, next_at: Moment::ZERO, rate });
        }
        let rate = carousels.iter().fold(segments(plan).limits.rate, |most, it| most.max(it.rate));
        Self { carousels, rate, leases: plan.options.stop_idle.then(HashMap::new), wanted: None }
    }
}

impl Policy for Opb {
    /// After a restart, each channel carries on with the frame that it sent longest ago.
    fn start(&mut self, now: Slot, history: Option<&[LastSent]>, booker: &mut Booker<'_>) {
        let order = booker.fec.timeline.play_order();
        for (channel, carousel) in (0..).map(Channel).zip(&mut self.carousels) {
            booker.set_stream_rate(channel, self.rate);
            let ago = |rank: &usize| history.map(|history| history[order[*rank].as_usize()].ago);
            carousel.next = carousel.ranks.clone().rev().max_by_key(ago).unwrap_or(carousel.next);
        }
        self.handle_slot(now, booker);
    }

    fn handle_slot(&mut self, now: Slot, booker: &mut Booker<'_>) {
        let wanted = *self.wanted.get_or_insert_with(|| match &self.leases {
            Some(leases) => leases.values().copied().fold(ChannelSet::default(), ChannelSet::with),
            None => (0..Channel::COUNT).map(Channel).collect(),
        });
        let carousels = (0..).map(Channel).zip(&mut self.carousels);
        for (channel, carousel) in carousels.filter(|(channel, _)| wanted.contains(*channel)) {
            // Time for which the channel or the sender was stopped is not made up.
            carousel.next_at = carousel.next_at.max((now + 1).start());
            while carousel.next_at < now.start() + HORIZON {
                let frame = booker.fec.timeline.play_order()[carousel.next];
                booker.book_stream(channel, frame, carousel.next_at);
                carousel.next_at += carousel.rate.time_for(booker.fec.payload_len(frame) as u64);
                carousel.next += 1;
                if carousel.next == carousel.ranks.end {
                    carousel.next = carousel.ranks.start;
                }
            }
        }
    }

    fn is_on_request(&self) -> bool {
        self.leases.is_some()
    }

    fn handle_lease(&mut self, update: LeaseUpdate, _: &mut Booker<'_>) -> Directions {
        let joined = update.renewal.terms.layers;
        if let Some(leases) = &mut self.leases
            && leases.insert(update.id, joined) != Some(joined)
        {
            self.wanted = None;
        }
        CHOOSE_LAYERS
    }

    fn handle_lease_end(&mut self, _: Moment, lease: LeaseId) {
        if let Some(leases) = &mut self.leases {
            leases.remove(&lease);
            self.wanted = None;
        }
    }
}
