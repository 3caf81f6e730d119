//! The interface between a scheme and the scheduler: the events that a scheme gets, and what it may book.

mod booker;

use std::time::Duration;

pub(crate) use booker::Booker;
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use crate::calendar::{LastSent, Slot};
use crate::pacer::Burst;

/// The part of every wait that is set aside for pacing, joining groups, network delay and checking seals.
pub(crate) const GUARD: Duration = Duration::from_millis(300);
/// The directions for a viewer who chooses which layers to join. Three renewals fit in `LEASE_TIME`.
pub(crate) const CHOOSE_LAYERS: Directions =
    Directions { channels: None, lag_ms: None, renew_in_ms: 4500 };

/// A viewer's request to take or renew a lease.
pub(crate) struct LeaseUpdate {
    pub(crate) now: Moment,
    pub(crate) id: LeaseId,
    pub(crate) renewal: Renewal,
}

/// A scheme's state for one active title. The scheduler calls `start`, then the `handle_*` methods as events happen,
/// and then `stop`. By default an event is ignored.
pub(crate) trait Policy: Send {
    /// The title has been activated. After a restart, `history` says when each frame was last sent.
    fn start(&mut self, _now: Slot, _history: Option<&[LastSent]>, _booker: &mut Booker<'_>) {}

    /// The title is being deactivated. The policy must remove its periodic load; the scheduler cancels its bookings.
    fn stop(&mut self, _booker: &mut Booker<'_>) {}

    /// A slot has begun, and its bookings have gone to the pacer. If the sender is late, some slots are skipped.
    fn handle_slot(&mut self, _now: Slot, _booker: &mut Booker<'_>) {}

    /// Whether a booking on a layer is still to be sent when its slot comes. Streams' bookings always are.
    fn confirms(&self, _slot: Slot, _frame: FrameIndex) -> bool {
        true
    }

    /// Whether bookings may be dropped under overload, because their viewers can fetch the frames by unicast.
    fn is_on_request(&self) -> bool {
        false
    }

    /// Whether each layer needs a pacing queue of its own, because some viewers' ports fit only a few layers.
    fn paces_layers_apart(&self) -> bool {
        false
    }

    /// A frame's first burst is leaving, so a viewer who joins after this misses the frame.
    fn handle_sent(&mut self, _now: Slot, _burst: &Burst, _booker: &mut Booker<'_>) {}

    /// A viewer has taken or renewed a lease. Returns what the viewer is to join, and when it is to renew.
    fn handle_lease(&mut self, _update: LeaseUpdate, _booker: &mut Booker<'_>) -> Directions {
        CHOOSE_LAYERS
    }

    /// A viewer has released a lease, or the lease has expired.
    fn handle_lease_end(&mut self, _now: Moment, _lease: LeaseId) {}

    /// Each layer's present rate on the wire. Empty if viewers can work the rates out from the catalogue.
    fn layer_rates(&self) -> Vec<BitRate> {
        Vec::new()
    }
}
