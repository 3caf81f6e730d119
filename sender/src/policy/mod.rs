//! The interface between a scheme and the scheduler: the events that a scheme gets, and what it may book.

mod booker;

use std::time::Duration;

pub(crate) use booker::Booker;
use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use crate::calendar::{LastSent, Slot};

/// The part of every wait that is kept for pacing, joining, the network and checking.
pub(crate) const GUARD: Duration = Duration::from_millis(300);
/// For a viewer who picks its own layers. Three renewals fit in a lease's time.
pub(crate) const BY_LAYERS: Directions =
    Directions { channels: None, lag_ms: None, renew_in_ms: 4500 };

/// One title's side of a scheme. Each heeds the events that matter to it.
pub(crate) trait Policy: Send {
    /// The title has gone on the air, perhaps after a run that left this history of its frames.
    fn start(&mut self, _now: Slot, _history: Option<&[LastSent]>, _calendar: &mut Booker<'_>) {}

    /// The title is leaving the air. Its bookings are cancelled for it.
    fn stop(&mut self, _calendar: &mut Booker<'_>) {}

    /// A slot has begun.
    fn handle_slot(&mut self, _now: Slot, _calendar: &mut Booker<'_>) {}

    /// Whether a booking on a layer, whose slot has come, is still wanted. A stream's always is.
    fn confirms(&self, _slot: Slot, _frame: FrameIndex) -> bool {
        true
    }

    /// Whether its frames are booked for particular viewers, who fetch those that do not come.
    fn is_on_request(&self) -> bool {
        false
    }

    /// Whether each layer is to be paced by itself, since some viewers can hear only a few.
    fn paces_layers_apart(&self) -> bool {
        false
    }

    /// A frame's first packet is leaving, so a viewer who joins after this misses the frame.
    fn handle_sent(
        &mut self,
        _now: Slot,
        _frame: FrameIndex,
        _channel: Channel,
        _calendar: &mut Booker<'_>,
    ) {
    }

    /// A viewer has taken or renewed a lease.
    fn handle_lease(
        &mut self,
        _now: Moment,
        _lease: LeaseId,
        _renewal: Renewal,
        _calendar: &mut Booker<'_>,
    ) -> Directions {
        BY_LAYERS
    }

    /// A viewer has given a lease up, or let it run out.
    fn handle_lease_end(&mut self, _now: Moment, _lease: LeaseId) {}

    /// What each layer carries at present on the wire, if viewers cannot tell from the catalogue.
    fn layer_rates(&self) -> Vec<BitRate> {
        Vec::new()
    }
}
