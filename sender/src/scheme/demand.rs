//! Sends a frame only while some viewer lacks it, and then as late as that viewer allows, so that
//! as many others as possible have come to share it.
//!
//! Each lease has a cursor that runs a little ahead of its deadlines and books what the viewer has
//! not heard. Nothing is booked further out, so a seek, a pause or a vanished viewer wastes little.
//! For a viewer with a slow port the cursor runs further ahead, and feeds a [`Smoother`].

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet, Layers};
use fuzzycast_common::lease::{Directions, JOIN_TIME, LeaseId, PortState, Ramp, Renewal, Terms};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment, Speed};

use super::layer_meter::LayerMeter;
use super::smoother::{Need, Smoother};
use crate::calendar::{Slot, Window};
use crate::fec::FecPlan;
use crate::policy::{BY_LAYERS, Policy};
use crate::policy::{Booker, GUARD};

/// A frame that was sent within this time before a renewal may not show in its terms yet.
const IN_FLIGHT: Duration = Duration::from_millis(400);
/// The disk has this many slots to read a frame that is booked.
const READING: u64 = 20;
/// To find room, a frame may go this many slots early,
const MAX_ADVANCE: u64 = 20;
/// but no more than this part of the time that its viewer has listened, which is what it costs.
const ADVANCE: u64 = 40;
/// For a viewer with a slow port, a frame may go this many slots early. With `READING` and the time between
/// renewals, that must stay under the 15 s for which its terms say what it holds.
const MAX_SMOOTH_ADVANCE: u64 = 200;
/// As `ADVANCE`, for such a viewer.
const SMOOTH_ADVANCE: u64 = 3;
/// A smoothed frame has this many slots to spare, so that the pacer can spread it.
const SMOOTH_SLACK: u64 = 2;
/// Such a viewer renews this often, since each grant says what the layers carry.
const SLOW_RENEW_MS: u32 = 1000;
/// A lease's deadlines may be this much sooner than the viewer's own.
const LEAD: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Default)]
struct FrameState {
    /// When it last went, or will go. A viewer who listened by then needs no other.
    sent: Slot,
    /// The latest that a transmission that has not yet left will.
    pending: Option<Slot>,
}

struct Lease {
    id: LeaseId,
    terms: Terms,
    speed: Speed,
    ramp: Option<Ramp>,
    /// The viewer keeps only what is sent within this many slots of a frame's latest.
    memory: u64,
    /// When the terms were given.
    dated: Moment,
    /// When it began to listen.
    since: Slot,
    /// If its port is too slow for all the layers, or has been.
    port: Option<PortState>,
    /// The layers that it did not hear at the renewal before.
    joining: ChannelSet,
    /// The rank of its position, and of the next frame to look at.
    first: usize,
    cursor: usize,
}

impl Lease {
    fn is_slow(&self) -> bool {
        self.port.is_some_and(|port| port.bps.is_some())
    }

    /// It has heard all that is sent on a layer from this slot on; `None` if it does not hear the layer.
    #[inline]
    fn hears_from(&self, layer: Channel) -> Option<Slot> {
        match self.port {
            None => Some(self.since),
            Some(port) if port.unheard.contains(layer) => None,
            Some(_) if self.joining.contains(layer) => Some(Slot::at(self.dated + JOIN_TIME) + 1),
            Some(_) => Some(Slot::at(self.dated - IN_FLIGHT).max(self.since)),
        }
    }

    /// The slot in which the cursor comes to its next frame, whose latest this is.
    #[inline]
    fn reaches(&self, latest: Slot) -> Slot {
        let mut advance = MAX_ADVANCE;
        if self.is_slow() && self.cursor - self.first < Terms::MAX_HELD {
            advance =
                ((latest - self.since) / SMOOTH_ADVANCE).min(MAX_SMOOTH_ADVANCE).min(self.memory);
        }
        latest - (advance + READING)
    }

    /// The first slot in which a frame with this latest may go, unless it is smoothed.
    #[inline]
    fn earliest(&self, latest: Slot) -> Slot {
        latest - ((latest - self.since) / ADVANCE).min(MAX_ADVANCE)
    }

    /// The last slot in which a frame can go. It never falls along the play order.
    fn latest(&self, fec: &FecPlan, frame: FrameIndex) -> Slot {
        let ahead_ms =
            i64::from(fec.send_by(frame).as_millis()) - i64::from(self.terms.position_ms);
        let along = |due_in_ms: i32, speed: Speed| {
            (ahead_ms as f64 / f64::from(speed)) as i64 + i64::from(due_in_ms)
        };
        let after = along(self.terms.due_in_ms, self.speed);
        let after = self.ramp.map_or(after, |ramp| after.max(along(ramp.due_in_ms, ramp.speed)));
        let due =
            Moment::from_nanos(self.dated.as_nanos().saturating_add_signed(after * 1_000_000));
        Slot::at(due - GUARD)
    }
}

pub(super) struct Demand {
    fec: Arc<FecPlan>,
    layers: Layers,
    /// For what is booked directly, and not through the smoother.
    meter: LayerMeter,
    smoother: Smoother,
    slow_leases: usize,
    /// The rate of one frame in each slot, on the wire.
    frame_a_slot: BitRate,
    /// How much of the title a viewer keeps ahead of play, if it cannot keep all.
    lookahead: Option<Duration>,
    frames: Vec<FrameState>,
    /// Bookings that are still in the calendar, but are not to be sent.
    withdrawn: BTreeSet<(Slot, FrameIndex)>,
    leases: Vec<Lease>,
    /// When each lease's cursor next moves. Apart from the leases, since every slot reads them all.
    wakes: Vec<Slot>,
    places: HashMap<LeaseId, usize>,
}

impl Demand {
    pub(super) fn new(fec: Arc<FecPlan>, layers: Layers, lookahead: Option<Duration>) -> Self {
        let frames = vec![FrameState::default(); fec.timeline.play_order().len()];
        let frame_bytes = fec.wire_len(FrameIndex(0));
        Self {
            fec,
            frame_a_slot: BitRate::of(frame_bytes as u64, Slot::LENGTH),
            meter: LayerMeter::new(layers.count()),
            smoother: Smoother::new(layers.count()),
            slow_leases: 0,
            layers,
            lookahead,
            frames,
            withdrawn: BTreeSet::new(),
            leases: Vec::new(),
            wakes: Vec::new(),
            places: HashMap::new(),
        }
    }

    /// A lease's terms no longer hold.
    fn forget_smoothed(&mut self, place: usize) {
        if self.leases[place].is_slow() {
            self.smoother.forget(self.leases[place].id);
            self.slow_leases -= 1;
        }
    }

    /// If a title's only lease has slowed down, withdraws the bookings that are now too early. A sender that
    /// fills up takes speed back, and needs the room at once. Other leases could be counting on them.
    fn withdraw_for(&mut self, now: Slot, new: &Lease) {
        let [old] = &self.leases[..] else { return };
        if old.id != new.id || old.speed <= new.speed || new.is_slow() {
            return;
        }
        let booked = &self.fec.timeline.play_order()[new.cursor.min(old.cursor)..old.cursor];
        for &frame in booked {
            let state = &mut self.frames[frame.as_usize()];
            let earliest = new.earliest(new.latest(&self.fec, frame));
            if state.pending.is_some() && now < state.sent && state.sent < earliest {
                self.withdrawn.insert((state.sent, frame));
                *state = FrameState::default();
            }
        }
    }

    /// Moves a lease's cursor up to the horizon, and says when it next moves.
    fn serve(&mut self, now: Slot, place: usize, calendar: &mut Booker<'_>) -> Slot {
        let lease = &mut self.leases[place];
        while let Some(&frame) = self.fec.timeline.play_order().get(lease.cursor) {
            let latest = lease.latest(&self.fec, frame);
            if lease.reaches(latest) > now {
                return lease.reaches(latest);
            }
            let is_held = lease.terms.holds(lease.cursor - lease.first);
            lease.cursor += 1;
            let layer = self.layers.of(self.fec.timeline.play_time(frame));
            // What is on a layer that it does not hear, or too soon for multicast, the viewer fetches.
            let Some(hears_from) = lease.hears_from(layer).filter(|_| !is_held) else { continue };
            let kept_from = hears_from.max(latest - lease.memory);
            let soonest = kept_from.max(now + 1);
            let state = &mut self.frames[frame.as_usize()];
            let is_heard = state.sent >= kept_from && state.pending.is_none_or(|by| by <= latest);
            if is_heard || latest < soonest {
                continue;
            }
            if let Some(bps) = lease.port.and_then(|port| port.bps) {
                let port_rate = BitRate::from_bps(bps as f64) / self.frame_a_slot;
                self.smoother.push(frame, Need { lease: lease.id, layer, latest, port_rate });
                continue;
            }
            let earliest = lease.earliest(latest).max(soonest);
            let sent = calendar.book(frame, Window { earliest, ideal: earliest, latest });
            *state = FrameState { sent, pending: Some(latest) };
            self.withdrawn.remove(&(sent, frame));
            self.smoother.handle_booking(frame, latest);
            self.meter.handle_booking(now, layer, self.fec.wire_len(frame));
        }
        Slot(u64::MAX)
    }
}

impl Policy for Demand {
    fn handle_slot(&mut self, now: Slot, calendar: &mut Booker<'_>) {
        self.meter.handle_slot(now);
        self.withdrawn.retain(|(slot, _)| *slot > now);
        let mut from = 0;
        while let Some(found) = self.wakes[from..].iter().position(|wake| *wake <= now) {
            self.wakes[from + found] = self.serve(now, from + found, calendar);
            from += found + 1;
        }
        let earliest = now + READING;
        for (latest, frame) in self.smoother.release(earliest) {
            let state = &mut self.frames[frame.as_usize()];
            if latest > now {
                let earliest = earliest.min(latest);
                let latest = latest.min(earliest + SMOOTH_SLACK);
                let sent = calendar.book(frame, Window { earliest, ideal: earliest, latest });
                *state = FrameState { sent, pending: Some(latest) };
            }
        }
    }

    fn paces_layers_apart(&self) -> bool {
        self.slow_leases > 0
    }

    fn is_on_request(&self) -> bool {
        true
    }

    /// A booking that a more urgent one has overtaken is dropped.
    fn confirms(&self, slot: Slot, frame: FrameIndex) -> bool {
        let state = self.frames[frame.as_usize()];
        state.pending.is_some() && state.sent >= slot && !self.withdrawn.contains(&(slot, frame))
    }

    fn handle_sent(&mut self, now: Slot, frame: FrameIndex, _: Channel, _: &mut Booker<'_>) {
        let state = &mut self.frames[frame.as_usize()];
        if state.sent <= now {
            *state = FrameState { sent: now, pending: None };
        }
    }

    fn handle_lease(
        &mut self,
        now: Moment,
        id: LeaseId,
        Renewal { terms, speed, ramp, port, .. }: Renewal,
        _: &mut Booker<'_>,
    ) -> Directions {
        let first = self.fec.timeline.rank(terms.position());
        let memory = self.lookahead.map_or(u64::MAX, |lookahead| {
            Slot::count(speed.time_for(lookahead).saturating_sub(LEAD))
        });
        let old = self.places.get(&id).map(|place| &self.leases[*place]);
        let since = old.map_or(Slot::at(now + JOIN_TIME) + 1, |old| old.since);
        let joining = old.and_then(|old| old.port).unwrap_or_default().unheard;
        let mut lease = Lease {
            id,
            terms,
            speed,
            ramp,
            memory,
            dated: now,
            since,
            port,
            joining,
            first,
            cursor: first,
        };
        // Terms may put the whole title in the past, and walking it would hold up every other title.
        lease.cursor += self.fec.timeline.play_order()[first..]
            .partition_point(|frame| lease.latest(&self.fec, *frame) < Slot::at(now));
        self.withdraw_for(Slot::at(now), &lease);
        let is_slow = lease.is_slow();
        self.slow_leases += usize::from(is_slow);
        match self.places.get(&id) {
            Some(&place) => {
                self.forget_smoothed(place);
                self.leases[place] = lease;
                self.wakes[place] = Slot(0);
            }
            None => {
                self.places.insert(id, self.leases.len());
                self.leases.push(lease);
                self.wakes.push(Slot(0));
            }
        }
        if is_slow { Directions { renew_in_ms: SLOW_RENEW_MS, ..BY_LAYERS } } else { BY_LAYERS }
    }

    fn handle_lease_end(&mut self, _: Moment, id: LeaseId) {
        if let Some(place) = self.places.remove(&id) {
            self.forget_smoothed(place);
            self.leases.swap_remove(place);
            self.wakes.swap_remove(place);
            self.places.extend(self.leases.get(place).map(|moved| (moved.id, place)));
        }
    }

    fn layer_rates(&self) -> Vec<BitRate> {
        let smoothed = self.smoother.rates().map(|frames| self.frame_a_slot * frames);
        self.meter.rates().zip(smoothed).map(|(direct, smoothed)| direct + smoothed).collect()
    }
}
