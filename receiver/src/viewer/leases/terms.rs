//! Describes a playout to the sender, as the terms of a lease.

use std::time::Duration;

use fuzzycast_common::catalogue::ChannelSet;
use fuzzycast_common::lease::{LEASE_TIME, Ramp, Renewal, Terms};
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;

use super::AdmissionState;
use crate::viewer::frames::Frames;
use crate::viewer::playout::Playout;

/// While unicast is to serve a playout, its lease gives deadlines that are this much later than the real ones. The
/// lease is renewed before the sender books anything for them.
const DEFERRAL_MS: i32 = 3000;
/// The longest that a new playout may take to gain its lead by unicast alone.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
/// A missing frame that should have been fetched this long ago shows that unicast is behind.
const BEHIND: Duration = Duration::from_millis(400);

/// Terms under which each frame is due when it would otherwise be fetched. `None` if the playout lacks nothing that
/// multicast could still bring in time.
pub(super) fn terms(
    now: Moment,
    playout: &Playout,
    frames: &Frames,
    layers: ChannelSet,
) -> Option<Terms> {
    let timeline = frames.timeline()?;
    let from = |play_time| timeline.frames_from(play_time).iter().copied();
    let is_needed = |frame| frame >= playout.frames.start && frames.map().may_request(frame);
    let fetch_at = |frame| playout.fetch_at(timeline.play_time(frame));
    let first =
        from(playout.reached()).find(|frame| is_needed(*frame) && fetch_at(*frame) > now)?;
    let position = timeline.play_time(first);

    // One bit for each frame from `position` on, in play order: set if the sender need not send it.
    let mut held = Vec::new();
    let soon = from(position).take_while(|frame| fetch_at(*frame) < now + LEASE_TIME);
    for (place, frame) in soon.take(Terms::MAX_HELD).enumerate() {
        if !is_needed(frame) {
            held.resize(place / 8 + 1, 0);
            held[place / 8] |= 1 << (place % 8);
        }
    }
    // During a shared opening this is negative, and the renewal's ramp gives the real times.
    let due_in_ms = millis_from(now + playout.lead(), playout.wanted_at(position));
    Some(Terms { position_ms: position.as_millis(), due_in_ms, held, layers })
}

/// Adds a playout's speed and shared opening to its terms. `grant_was_tight` is whether the sender last said that it
/// has no capacity to spare.
pub(crate) fn renewal(
    now: Moment,
    terms: Terms,
    playout: &mut Playout,
    frames: &Frames,
    admission: AdmissionState,
    grant_was_tight: bool,
) -> Renewal {
    let ramp = playout.ramp(terms.position());
    let mut renewal = Renewal::new(terms, playout.speed());
    renewal.assumed = playout.is_assumed();
    renewal.continues = Some(admission.is_admitted());
    renewal.ramp = ramp.map(|(at, speed)| Ramp::new(millis_from(now, at), speed));
    // A sender puts multicast first, so frames that it sent ahead would delay fetches of frames that play sooner.
    let is_deferred = (playout.is_assumed()
        && (admission.is_waiting() || lacks_opening(playout, frames)))
        || (grant_was_tight && is_catching_up(now, playout, frames));
    if playout.is_instant() && is_deferred {
        renewal.terms.due_in_ms = renewal.terms.due_in_ms.saturating_add(DEFERRAL_MS);
        // Deferred terms are out of date at once, so the lease is soon renewed.
        playout.revise(now);
    }
    renewal
}

/// Whether the reader is waiting for a frame of an opening that unicast is to bring.
fn lacks_opening(playout: &Playout, frames: &Frames) -> bool {
    playout.is_in_opening(playout.reached())
        && !playout.shares_opening()
        && !playout.frames.is_empty()
        && frames.map().wants(playout.frames.start)
}

/// Whether a new playout is still behind with the fetches that build up its lead.
fn is_catching_up(now: Moment, playout: &Playout, frames: &Frames) -> bool {
    let Some(timeline) = frames.timeline() else { return false };
    let is_late = |frame: &&FrameIndex| {
        playout.expects_fetch_at(now, timeline.play_time(**frame)) + BEHIND < now
    };
    let mut late = timeline.frames_from(playout.reached()).iter().take_while(is_late);
    !playout.shares_opening()
        && now < playout.created + CATCH_UP_TIME
        && late.any(|frame| playout.frames.contains(frame) && frames.map().wants(*frame))
}

/// The milliseconds from one moment to another; negative if `to` is the earlier.
fn millis_from(from: Moment, to: Moment) -> i32 {
    let millis = |time: Duration| i32::try_from(time.as_millis()).unwrap_or(i32::MAX);
    millis(to - from) - millis(from - to)
}
