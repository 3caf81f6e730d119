//! Optimized Periodic Broadcast (Mahanti, Eager, Vernon and Sundaram-Stukel), as Zhao, Eager and
//! Vernon describe it in "Scalable On-Demand Streaming of Non-Linear Media".
//!
//! Each segment goes round on a channel of its own. A viewer hears a few channels at a time, and
//! moves on as each completes, so it never receives more than the client rate.

mod planner;
mod segments;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::units::{BitRate, Moment};
pub(super) use planner::plan;
pub(crate) use segments::Segments;

use crate::calendar::{LastSent, Slot};
use crate::fec::FecPlan;
use crate::policy::Booker;
use crate::policy::{BY_LAYERS, Policy};

/// Frames are booked this far ahead, for the disk's sake.
const HORIZON: Duration = Duration::from_secs(1);

struct Carousel {
    /// Its segment, and the next frame to book, as ranks in play order.
    ranks: Range<usize>,
    next: usize,
    next_at: Moment,
    rate: BitRate,
}

pub(super) struct Opb {
    fec: Arc<FecPlan>,
    carousels: Vec<Carousel>,
    /// The most that a channel sends.
    rate: BitRate,
    /// What each viewer hears, if idle channels stop.
    leases: Option<HashMap<LeaseId, ChannelSet>>,
    /// What they hear together; `None` when that must be worked out again.
    heard: Option<ChannelSet>,
}

impl Opb {
    pub(super) fn new(fec: Arc<FecPlan>, segments: &Segments, stop_idle: bool) -> Self {
        let mut end = 0;
        let carousel = |(layer, cycle): (&fuzzycast_common::catalogue::Layer, &f64)| {
            let ranks = end..end + layer.frames as usize;
            let bytes: usize = fec.timeline.play_order()[ranks.clone()]
                .iter()
                .map(|frame| fec.air_len(*frame))
                .sum();
            end = ranks.end;
            Carousel {
                next: ranks.start,
                ranks,
                next_at: Moment::ZERO,
                rate: BitRate::from_bps(bytes as f64 * 8.0 / cycle),
            }
        };
        let carousels: Vec<_> =
            segments.layers.as_slice().iter().zip(&segments.cycles).map(carousel).collect();
        let rate = carousels.iter().map(|it| it.rate).fold(segments.rate, BitRate::max);
        Self { fec, carousels, rate, leases: stop_idle.then(HashMap::new), heard: None }
    }
}

impl Policy for Opb {
    /// Each channel carries on from where an earlier run stopped.
    fn start(&mut self, now: Slot, history: Option<&[LastSent]>, calendar: &mut Booker<'_>) {
        let order = self.fec.timeline.play_order();
        for (channel, carousel) in (0..).map(Channel).zip(&mut self.carousels) {
            calendar.set_stream_rate(channel, self.rate);
            let ago = |rank: &usize| history.map(|history| history[order[*rank].as_usize()].ago);
            carousel.next = carousel.ranks.clone().rev().max_by_key(ago).unwrap_or(carousel.next);
        }
        self.handle_slot(now, calendar);
    }

    fn handle_slot(&mut self, now: Slot, calendar: &mut Booker<'_>) {
        let heard = *self.heard.get_or_insert_with(|| match &self.leases {
            Some(leases) => leases.values().copied().fold(ChannelSet::default(), ChannelSet::with),
            None => (0..Channel::COUNT).map(Channel).collect(),
        });
        for (channel, carousel) in (0..)
            .map(Channel)
            .zip(&mut self.carousels)
            .filter(|(channel, _)| heard.contains(*channel))
        {
            // A channel that was stopped, or a sender that was, does not make the time up.
            carousel.next_at = carousel.next_at.max((now + 1).start());
            while carousel.next_at < now.start() + HORIZON {
                let frame = self.fec.timeline.play_order()[carousel.next];
                calendar.stream(channel, frame, carousel.next_at);
                carousel.next_at += carousel.rate.time_for(self.fec.air_len(frame) as u64);
                carousel.next = if carousel.next + 1 == carousel.ranks.end {
                    carousel.ranks.start
                } else {
                    carousel.next + 1
                };
            }
        }
    }

    fn is_on_request(&self) -> bool {
        self.leases.is_some()
    }

    fn handle_lease(
        &mut self,
        _: Moment,
        lease: LeaseId,
        Renewal { terms, .. }: Renewal,
        _: &mut Booker<'_>,
    ) -> Directions {
        if self
            .leases
            .as_mut()
            .is_some_and(|leases| leases.insert(lease, terms.layers) != Some(terms.layers))
        {
            self.heard = None;
        }
        BY_LAYERS
    }

    fn handle_lease_end(&mut self, _: Moment, lease: LeaseId) {
        self.leases.as_mut().map(|leases| leases.remove(&lease));
        self.heard = None;
    }
}
