//! The `demand` scheme: a frame is sent only while some viewer lacks it, and then as late as that viewer allows, so
//! that as many other viewers as possible have arrived to share it.
//!
//! Each lease has a cursor that runs a little ahead of its deadlines and books what the viewer has not received.
//! Nothing is booked further out, so a seek, a pause or a vanished viewer wastes little. For a viewer with a slow port
//! the cursor runs further ahead, and feeds a [`Smoother`].

mod layer_meter;
mod lease;
mod smoother;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::lease::{Directions, LeaseId};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};
use layer_meter::LayerMeter;
use lease::{LeaseTable, READ_SLOTS, ViewerLease};
use smoother::{FrameNeed, Smoother};

use super::fuzzycast::Periods;
use super::lookahead::FrameArrival;
use super::plan::{SchemeDefinition, TitlePlan};
use crate::calendar::{Slot, Window};
use crate::fec::FecPlan;
use crate::pacer::Burst;
use crate::policy::{Booker, CHOOSE_LAYERS, LeaseUpdate, Policy};

/// A smoothed frame's window has this many spare slots, so that the pacer can spread the frame out.
const SMOOTH_SLACK: u64 = 2;
/// A viewer with a slow port renews this often, since each grant tells it the layers' rates.
const SLOW_RENEW_MS: u32 = 1000;

pub(super) const DEFINITION: SchemeDefinition = SchemeDefinition {
    needs_leases: |_| true,
    keeps_client_rate: false,
    shares_openings: true,
    allows_spare: |_| true,
    plan: |timeline, options| TitlePlan::layered(timeline, options, FrameArrival::Early),
    plan_story: None,
    policy: |plan| Box::new(Demand::new(plan)),
    // After a frame is sent, the next viewer arrives one mean gap later, and needs the frame one period after that.
    expected_rate: |plan, arrivals| {
        Periods::new(plan).total_rate(|_, period| 1.0 / (period + 1.0 / plan.per_second(arrivals)))
    },
    // A viewer who starts half a title after another holds half of it.
    buffer_bytes: |plan| plan.timeline().layout().size() / 2,
};

#[derive(Clone, Copy, Default)]
struct FrameState {
    /// The slot in which the frame was last sent, or for which it is booked. Viewers who had joined by then get it.
    sent: Slot,
    /// While a booking has yet to be sent, the last slot in which it may be.
    pending: Option<Slot>,
}

/// What has been booked or queued for all of a title's leases.
struct FrameBookings {
    fec: Arc<FecPlan>,
    /// Indexed by frame.
    states: Vec<FrameState>,
    /// Bookings that are still in the calendar, but are not to be sent.
    withdrawn: BTreeSet<(Slot, FrameIndex)>,
    /// Measures what is booked directly, and not through the smoother.
    meter: LayerMeter,
    smoother: Smoother,
    /// The wire rate of one frame in each slot, which is the smoother's unit.
    frame_per_slot: BitRate,
}

impl FrameBookings {
    /// Books the frames that a lease is about to need. Returns the slot in which to do so again.
    fn serve(&mut self, now: Slot, lease: &mut ViewerLease, booker: &mut Booker<'_>) -> Slot {
        while let Some(&frame) = self.fec.timeline.play_order().get(lease.cursor) {
            let latest = lease.latest(&self.fec, frame);
            if lease.booking_slot(latest) > now {
                return lease.booking_slot(latest);
            }
            let layer = self.fec.layer(frame);
            // The viewer fetches by unicast what is on a layer that it has not joined, or is due too soon.
            let Some(kept_from) = lease.advance(layer, latest) else { continue };
            let soonest = kept_from.max(now + 1);
            let state = &mut self.states[frame.as_usize()];
            let is_covered = state.sent >= kept_from && state.pending.is_none_or(|by| by <= latest);
            if is_covered || latest < soonest {
                continue;
            }
            if let Some(bps) = lease.slow_port_bps() {
                let port_rate = BitRate::from_bps(bps as f64) / self.frame_per_slot;
                let need = FrameNeed { lease: lease.id, layer, latest, port_rate };
                self.smoother.push(frame, need);
                continue;
            }
            let earliest = lease.earliest(latest).max(soonest);
            let sent = booker.book(frame, Window { earliest, ideal: earliest, latest });
            *state = FrameState { sent, pending: Some(latest) };
            self.withdrawn.remove(&(sent, frame));
            self.smoother.handle_booking(frame, latest);
            self.meter.handle_booking(now, layer, self.fec.wire_len(frame));
        }
        Slot(u64::MAX)
    }

    /// Books the frames that the smoother releases in this slot.
    fn book_smoothed(&mut self, now: Slot, booker: &mut Booker<'_>) {
        for (latest, frame) in self.smoother.release(now + READ_SLOTS) {
            if latest > now {
                let earliest = latest.min(now + READ_SLOTS);
                let latest = latest.min(earliest + SMOOTH_SLACK);
                let sent = booker.book(frame, Window { earliest, ideal: earliest, latest });
                self.states[frame.as_usize()] = FrameState { sent, pending: Some(latest) };
                self.withdrawn.remove(&(sent, frame));
            }
        }
    }

    /// Withdraws the bookings made for `old` that are too early for its renewal, `new`.
    fn withdraw_early(&mut self, now: Slot, old: &ViewerLease, new: &ViewerLease) {
        for &frame in self.fec.timeline.play_order()[..old.cursor].iter().skip(new.cursor) {
            let state = &mut self.states[frame.as_usize()];
            let earliest = new.earliest(new.latest(&self.fec, frame));
            if state.pending.is_some() && now < state.sent && state.sent < earliest {
                self.withdrawn.insert((state.sent, frame));
                *state = FrameState::default();
            }
        }
    }

    /// Drops what the smoother has queued for a lease that has ended or been replaced.
    fn forget(&mut self, old: Option<ViewerLease>) {
        if let Some(old) = old.filter(|old| old.slow_port_bps().is_some()) {
            self.smoother.forget(old.id);
        }
    }
}

pub(super) struct Demand {
    lookahead: Option<Duration>,
    leases: LeaseTable,
    bookings: FrameBookings,
}

impl Demand {
    pub(super) fn new(plan: &TitlePlan) -> Self {
        let bookings = FrameBookings {
            fec: Arc::clone(&plan.fec),
            states: vec![FrameState::default(); plan.timeline().play_order().len()],
            withdrawn: BTreeSet::new(),
            meter: LayerMeter::new(plan.layers().count()),
            smoother: Smoother::new(plan.layers().count()),
            frame_per_slot: BitRate::of(plan.fec.wire_len(FrameIndex(0)) as u64, Slot::LENGTH),
        };
        Self { lookahead: plan.lookahead, leases: LeaseTable::default(), bookings }
    }
}

impl Policy for Demand {
    fn handle_slot(&mut self, now: Slot, booker: &mut Booker<'_>) {
        self.bookings.meter.handle_slot(now);
        self.bookings.withdrawn.retain(|(slot, _)| *slot > now);
        self.leases.serve_due(now, |lease| self.bookings.serve(now, lease, booker));
        self.bookings.book_smoothed(now, booker);
    }

    fn paces_layers_apart(&self) -> bool {
        self.leases.has_slow_ports()
    }

    fn is_on_request(&self) -> bool {
        true
    }

    /// A booking is dropped if it was withdrawn, or if the frame has since been booked earlier for another viewer.
    fn confirms(&self, slot: Slot, frame: FrameIndex) -> bool {
        let FrameState { sent, pending } = self.bookings.states[frame.as_usize()];
        pending.is_some() && sent >= slot && !self.bookings.withdrawn.contains(&(slot, frame))
    }

    fn handle_sent(&mut self, now: Slot, burst: &Burst, _: &mut Booker<'_>) {
        let state = &mut self.bookings.states[burst.frame.as_usize()];
        if state.sent <= now {
            *state = FrameState { sent: now, pending: None };
        }
    }

    fn handle_lease(&mut self, update: LeaseUpdate, _: &mut Booker<'_>) -> Directions {
        let now = Slot::at(update.now);
        let old = self.leases.get(update.id);
        let lease = ViewerLease::new(update, old, &self.bookings.fec, self.lookahead);
        let is_slow = lease.slow_port_bps().is_some();
        // A sender that is full lowers viewers' speeds, and needs the freed capacity at once. Bookings can be withdrawn
        // only from a title's sole lease, since other leases may rely on them.
        let may_withdraw = self.leases.len() == 1 && !is_slow;
        if let Some(old) = old.filter(|it| may_withdraw && it.renewal.speed > lease.renewal.speed) {
            self.bookings.withdraw_early(now, old, &lease);
        }
        self.bookings.forget(self.leases.insert(lease));
        let renew_in_ms = if is_slow { SLOW_RENEW_MS } else { CHOOSE_LAYERS.renew_in_ms };
        Directions { renew_in_ms, ..CHOOSE_LAYERS }
    }

    fn handle_lease_end(&mut self, _: Moment, id: LeaseId) {
        self.bookings.forget(self.leases.remove(id));
    }

    fn layer_rates(&self) -> Vec<BitRate> {
        let FrameBookings { meter, smoother, frame_per_slot, .. } = &self.bookings;
        let smoothed = smoother.rates().map(|frames| *frame_per_slot * frames);
        meter.rates().zip(smoothed).map(|(direct, smoothed)| direct + smoothed).collect()
    }
}
