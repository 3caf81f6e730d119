//! The leases on a title under `demand`: each viewer's deadlines, what it receives, and how far it has been served.

use std::collections::HashMap;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::{JOIN_TIME, LeaseId, Renewal, Terms};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{Moment, Speed};

use crate::calendar::Slot;
use crate::fec::FecPlan;
use crate::policy::{GUARD, LeaseUpdate};

/// A frame that was sent within this time before a renewal may not show as held in the renewal yet.
const IN_FLIGHT: Duration = Duration::from_millis(400);
/// Frames are booked this many slots before they may be sent, to give the disk time to read them.
pub(super) const READ_SLOTS: u64 = 20;
/// To find room in the calendar, a frame may be sent up to this many slots before its latest.
const MAX_ADVANCE: u64 = 20;
/// The advance is also at most the time from the viewer's join to the frame's latest slot, divided by this. Sending
/// early by a fortieth of that time costs about a fortieth more bandwidth.
const ADVANCE_DIVISOR: u64 = 40;
/// `MAX_ADVANCE` for a viewer with a slow port. Together with `READ_SLOTS` and the time between renewals, it must stay
/// under the 15 s for which a renewal lists the frames that the viewer holds.
const MAX_SMOOTH_ADVANCE: u64 = 200;
/// `ADVANCE_DIVISOR` for a viewer with a slow port.
const SMOOTH_ADVANCE_DIVISOR: u64 = 3;
/// The deadlines in a lease may be this much sooner than the viewer really plays.
const DEADLINE_LEAD: Duration = Duration::from_millis(2500);

/// One viewer's lease. A *rank* is a frame's index in play order.
pub(super) struct ViewerLease {
    pub(super) id: LeaseId,
    pub(super) renewal: Renewal,
    renewed_at: Moment,
    /// The first slot in which the viewer had joined its groups.
    joined: Slot,
    /// The layers that the viewer had not joined at the previous renewal.
    joining: ChannelSet,
    /// The viewer keeps a frame only if it is sent within this many slots before the frame's latest slot.
    lookahead_slots: u64,
    /// The rank of the frame at the renewal's position.
    first: usize,
    /// The rank of the next frame to consider booking.
    pub(super) cursor: usize,
}

impl ViewerLease {
    /// `old` is the lease that is being renewed. `lookahead` is how much play time a viewer can store, if limited.
    pub(super) fn new(
        LeaseUpdate { now, id, renewal }: LeaseUpdate,
        old: Option<&Self>,
        fec: &FecPlan,
        lookahead: Option<Duration>,
    ) -> Self {
        let first = fec.timeline.rank(renewal.terms.position());
        let lookahead_slots = lookahead.map_or(u64::MAX, |lookahead| {
            Slot::count(renewal.speed.time_for(lookahead).saturating_sub(DEADLINE_LEAD))
        });
        let mut lease = Self {
            id,
            renewal,
            renewed_at: now,
            joined: old.map_or(Slot::at(now + JOIN_TIME) + 1, |old| old.joined),
            joining: old.and_then(|old| old.renewal.port).unwrap_or_default().unheard,
            lookahead_slots,
            first,
            cursor: first,
        };
        // Bisect past the overdue frames. They may be the whole title, and walking it would delay every other title.
        lease.cursor += fec.timeline.play_order()[first..]
            .partition_point(|frame| lease.latest(fec, *frame) < Slot::at(now));
        lease
    }

    /// The speed of the viewer's port in bits per second, if it is so slow that the layers should be smoothed.
    pub(super) fn slow_port_bps(&self) -> Option<u64> {
        self.renewal.port.and_then(|port| port.bps)
    }

    /// Moves the cursor past a frame with this layer and latest slot. Returns the first slot from which the viewer
    /// keeps a transmission of the frame; `None` if it holds the frame already or has not joined the layer.
    #[inline]
    pub(super) fn advance(&mut self, layer: Channel, latest: Slot) -> Option<Slot> {
        let is_held = self.renewal.terms.holds(self.cursor - self.first);
        self.cursor += 1;
        let receives_from = match self.renewal.port {
            _ if is_held => return None,
            None => self.joined,
            Some(port) if port.unheard.contains(layer) => return None,
            Some(_) if self.joining.contains(layer) => Slot::at(self.renewed_at + JOIN_TIME) + 1,
            // A slow port may have missed any earlier frame that the renewal does not list as held.
            Some(_) => Slot::at(self.renewed_at - IN_FLIGHT).max(self.joined),
        };
        Some(receives_from.max(latest - self.lookahead_slots))
    }

    /// The slot in which to book the frame at the cursor, given that frame's latest slot.
    #[inline]
    pub(super) fn booking_slot(&self, latest: Slot) -> Slot {
        let mut advance = MAX_ADVANCE;
        if self.slow_port_bps().is_some() && self.cursor - self.first < Terms::MAX_HELD {
            let limit = MAX_SMOOTH_ADVANCE.min(self.lookahead_slots);
            advance = ((latest - self.joined) / SMOOTH_ADVANCE_DIVISOR).min(limit);
        }
        latest - (advance + READ_SLOTS)
    }

    /// The first slot in which a frame with this latest slot may be sent, unless it is smoothed.
    #[inline]
    pub(super) fn earliest(&self, latest: Slot) -> Slot {
        latest - ((latest - self.joined) / ADVANCE_DIVISOR).min(MAX_ADVANCE)
    }

    /// The last slot in which a frame can be sent in time for this viewer. It never decreases along the play order.
    pub(super) fn latest(&self, fec: &FecPlan, frame: FrameIndex) -> Slot {
        let Renewal { terms, speed, ramp, .. } = &self.renewal;
        let ahead_ms = i64::from(fec.send_by(frame).as_millis()) - i64::from(terms.position_ms);
        let frame_due_ms = |due_in_ms: i32, speed: Speed| {
            (ahead_ms as f64 / f64::from(speed)) as i64 + i64::from(due_in_ms)
        };
        let ms = frame_due_ms(terms.due_in_ms, *speed);
        let ms = ramp.map_or(ms, |ramp| ms.max(frame_due_ms(ramp.due_in_ms, ramp.speed)));
        let due = self.renewed_at.as_nanos().saturating_add_signed(ms * 1_000_000);
        Slot::at(Moment::from_nanos(due) - GUARD)
    }
}

/// A title's leases, each with the slot in which its cursor must next be moved.
#[derive(Default)]
pub(super) struct LeaseTable {
    leases: Vec<ViewerLease>,
    /// Parallel to `leases`, and kept apart because every slot scans them all.
    wakes: Vec<Slot>,
    /// Each lease's index in `leases`.
    places: HashMap<LeaseId, usize>,
    /// How many of the leases have slow ports.
    slow_count: usize,
}

impl LeaseTable {
    pub(super) fn get(&self, id: LeaseId) -> Option<&ViewerLease> {
        self.places.get(&id).map(|place| &self.leases[*place])
    }

    pub(super) fn len(&self) -> usize {
        self.leases.len()
    }

    pub(super) fn has_slow_ports(&self) -> bool {
        self.slow_count > 0
    }

    /// Adds a lease, or replaces and returns the one with its id. It will be served in the next slot.
    pub(super) fn insert(&mut self, lease: ViewerLease) -> Option<ViewerLease> {
        self.slow_count += usize::from(lease.slow_port_bps().is_some());
        let Some(&place) = self.places.get(&lease.id) else {
            self.places.insert(lease.id, self.leases.len());
            self.leases.push(lease);
            self.wakes.push(Slot(0));
            return None;
        };
        self.slow_count -= usize::from(self.leases[place].slow_port_bps().is_some());
        self.wakes[place] = Slot(0);
        Some(std::mem::replace(&mut self.leases[place], lease))
    }

    pub(super) fn remove(&mut self, id: LeaseId) -> Option<ViewerLease> {
        let place = self.places.remove(&id)?;
        let lease = self.leases.swap_remove(place);
        self.wakes.swap_remove(place);
        if let Some(moved) = self.leases.get(place) {
            self.places.insert(moved.id, place);
        }
        self.slow_count -= usize::from(lease.slow_port_bps().is_some());
        Some(lease)
    }

    /// Calls `serve` for each lease whose slot has come. `serve` returns the slot in which to call it again.
    pub(super) fn serve_due(&mut self, now: Slot, mut serve: impl FnMut(&mut ViewerLease) -> Slot) {
        let mut from = 0;
        while let Some(found) = self.wakes[from..].iter().position(|wake| *wake <= now) {
            self.wakes[from + found] = serve(&mut self.leases[from + found]);
            from += found + 1;
        }
    }
}
