//! Sends a frame only while some viewer lacks it, and then as late as that viewer allows, so that
//! as many others as possible have come to share it.
//!
//! Each lease has a cursor that runs a little ahead of its deadlines and books what the viewer has
//! not heard. Nothing is booked further out, so a seek, a pause or a vanished viewer undoes nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{Directions, LeaseId, Ramp, Renewal, Terms};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Moment, Speed};

use super::{BY_LAYERS, Carriage, Policy};
use crate::schedule::{Booker, GUARD, Slot, Window};

/// From a grant until the viewer hears its groups.
const JOIN: Duration = Duration::from_millis(150);
/// How many slots before its latest a frame is booked: the advance, and a second for the disk.
const HORIZON: u64 = MAX_ADVANCE + 20;
/// To find room, a frame may go this many slots early,
const MAX_ADVANCE: u64 = 20;
/// but no more than this part of the time that its viewer has listened, which is what it costs.
const ADVANCE: u64 = 40;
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
    /// It has heard everything sent from this slot on.
    since: Slot,
    /// The rank of its position, and of the next frame to look at.
    first: usize,
    cursor: usize,
}

impl Lease {
    /// The last slot in which a frame can go. It never falls along the play order.
    fn latest(&self, carriage: &Carriage, frame: FrameIndex) -> Slot {
        let ahead_ms =
            i64::from(carriage.send_by(frame).as_millis()) - i64::from(self.terms.position_ms);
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
    carriage: Arc<Carriage>,
    /// How much of the title a viewer keeps ahead of play, if it cannot keep all.
    lookahead: Option<Duration>,
    frames: Vec<FrameState>,
    leases: Vec<Lease>,
    /// When each lease's cursor next moves. Apart from the leases, since every slot reads them all.
    wakes: Vec<Slot>,
    places: HashMap<LeaseId, usize>,
}

impl Demand {
    pub(super) fn new(carriage: Arc<Carriage>, lookahead: Option<Duration>) -> Self {
        let frames = vec![FrameState::default(); carriage.timeline.play_order().len()];
        Self {
            carriage,
            lookahead,
            frames,
            leases: Vec::new(),
            wakes: Vec::new(),
            places: HashMap::new(),
        }
    }

    /// Moves a lease's cursor up to the horizon, and says when it next moves.
    fn serve(&mut self, now: Slot, place: usize, calendar: &mut Booker<'_>) -> Slot {
        let lease = &mut self.leases[place];
        while let Some(&frame) = self.carriage.timeline.play_order().get(lease.cursor) {
            let latest = lease.latest(&self.carriage, frame);
            if latest > now + HORIZON {
                return latest - HORIZON;
            }
            let (state, soonest) = (
                &mut self.frames[frame.as_usize()],
                lease.since.max(now + 1).max(latest - lease.memory),
            );
            let heard = state.sent >= lease.since.max(latest - lease.memory)
                && state.pending.is_none_or(|by| by <= latest);
            // What is too soon for multicast, the viewer fetches.
            if !heard && latest >= soonest && !lease.terms.holds(lease.cursor - lease.first) {
                let earliest =
                    (latest - ((latest - lease.since) / ADVANCE).min(MAX_ADVANCE)).max(soonest);
                *state = FrameState {
                    sent: calendar.book(frame, Window { earliest, ideal: earliest, latest }),
                    pending: Some(latest),
                };
            }
            lease.cursor += 1;
        }
        Slot(u64::MAX)
    }
}

impl Policy for Demand {
    fn handle_slot(&mut self, now: Slot, calendar: &mut Booker<'_>) {
        let mut from = 0;
        while let Some(found) = self.wakes[from..].iter().position(|wake| *wake <= now) {
            self.wakes[from + found] = self.serve(now, from + found, calendar);
            from += found + 1;
        }
    }

    fn is_on_request(&self) -> bool {
        true
    }

    /// A booking that a more urgent one has overtaken is dropped.
    fn confirms(&self, slot: Slot, frame: FrameIndex) -> bool {
        let state = self.frames[frame.as_usize()];
        state.pending.is_some() && state.sent >= slot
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
        Renewal { terms, speed, ramp, .. }: Renewal,
        _: &mut Booker<'_>,
    ) -> Directions {
        let first = self.carriage.timeline.rank(terms.position());
        let memory = self.lookahead.map_or(u64::MAX, |lookahead| {
            Slot::count(speed.time_for(lookahead).saturating_sub(LEAD))
        });
        let since = Slot::at(now + JOIN) + 1;
        let mut lease =
            Lease { id, terms, speed, ramp, memory, dated: now, since, first, cursor: first };
        // Terms may put the whole title in the past, and walking it would hold up every other title.
        lease.cursor += self.carriage.timeline.play_order()[first..]
            .partition_point(|frame| lease.latest(&self.carriage, *frame) < Slot::at(now));
        match self.places.get(&id) {
            Some(&place) => {
                lease.since = self.leases[place].since;
                (self.leases[place], self.wakes[place]) = (lease, Slot(0));
            }
            None => {
                self.places.insert(id, self.leases.len());
                self.leases.push(lease);
                self.wakes.push(Slot(0));
            }
        }
        BY_LAYERS
    }

    fn handle_lease_end(&mut self, _: Moment, id: LeaseId) {
        if let Some(place) = self.places.remove(&id) {
            self.leases.swap_remove(place);
            self.wakes.swap_remove(place);
            self.places.extend(self.leases.get(place).map(|moved| (moved.id, place)));
        }
    }
}
