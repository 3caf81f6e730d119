//! A viewer that depends on unicast claims a flow, which is a share of the sender's rate, and fetches ahead within it.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::flow::{Allotment, Claim, FLOW_WAIT, Need, Reading};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use super::frames::Frames;
use super::playout::Playout;
use super::readers::Readers;

const RENEW: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
/// A claim gives each frame as due this long before its deadline, for the time that requests take.
const MARGIN: Duration = Duration::from_millis(400);
/// A viewer that expects multicast to come back fetches no further ahead than this.
const TEMPORARY_LEAD: Duration = Duration::from_secs(5);

/// Why a viewer depends on unicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fallback {
    /// Multicast has stopped, and may come back.
    Temporary,
    /// There is no multicast for it, or none soon enough.
    Permanent,
}

#[derive(Debug, Default)]
pub(crate) struct FlowClaim {
    /// Set while multicast is failing.
    fallback: Option<Fallback>,
    /// The flow's id, from its first claim until it is given up.
    id: Option<LeaseId>,
    allotment: Option<Allotment>,
    /// When to claim next. `None` if there is no need to.
    wake: Option<Moment>,
    is_requesting: bool,
}

impl FlowClaim {
    /// When [`Self::poll`] next has something.
    pub(crate) fn next_wake(&self) -> Moment {
        if self.is_requesting { Moment::NEVER } else { self.wake.unwrap_or(Moment::NEVER) }
    }

    /// The flow that fetches belong to, once the sender has admitted it.
    pub(crate) fn admitted(&self) -> Option<LeaseId> {
        self.allotment.and(self.id)
    }

    /// Makes the claim due again, since a reader has come or gone.
    pub(super) fn look_again(&mut self) {
        self.wake = Some(Moment::ZERO);
    }

    /// Starts afresh with a sender that knows nothing of the flow.
    pub(super) fn reset(&mut self) {
        *self = Self { fallback: self.fallback, wake: Some(Moment::ZERO), ..Self::default() };
    }

    /// Says whether multicast is failing.
    pub(crate) fn set_fallback(&mut self, fallback: Option<Fallback>) {
        if self.fallback != fallback {
            self.fallback = fallback;
            self.look_again();
        }
    }

    fn fallback(&self, frames: &Frames, readers: &Readers) -> Option<Fallback> {
        let is_permanent = frames.scheme().unicast_only || readers.has_download();
        if is_permanent { Some(Fallback::Permanent) } else { self.fallback }
    }

    /// The flow's id with a claim to send, or without one to give the flow up. Call it from [`Self::next_wake`] on.
    pub(super) fn poll(
        &mut self,
        now: Moment,
        frames: &Frames,
        readers: &Readers,
        room_bytes: u64,
        new_id: impl FnOnce() -> LeaseId,
    ) -> Option<(LeaseId, Option<Claim>)> {
        let mut needs = Vec::new();
        if self.fallback(frames, readers).is_some() {
            let may_return = |it: &Playout| readers.is_empty() && now < it.since + Playout::GRACE;
            let playouts = readers.playouts().iter().filter(|it| it.attached || may_return(it));
            needs.extend(playouts.filter_map(|it| need(now, it, frames)).take(Claim::MAX_NEEDS));
        }
        self.wake = None;
        let request = if needs.is_empty() {
            self.allotment = None;
            (self.id.take()?, None)
        } else {
            (*self.id.get_or_insert_with(new_id), Some(Claim { needs, room_bytes, link_bps: None }))
        };
        self.is_requesting = true;
        Some(request)
    }

    /// A request is over. Without an allotment it failed or was refused, and the last allotment still holds.
    pub(crate) fn handle_answer(
        &mut self,
        now: Moment,
        allotment: Option<Allotment>,
        refused: bool,
    ) {
        self.is_requesting = false;
        self.allotment = allotment.or(self.allotment);
        let pause = if allotment.is_some() || refused { RENEW } else { RETRY };
        self.wake.get_or_insert(now + pause);
    }

    /// From when the allotment lets a frame be fetched, which would otherwise be fetched at `fetch_at`.
    pub(super) fn fetch_ahead_at(
        &self,
        playout: &Playout,
        frame: FrameIndex,
        fetch_at: Moment,
        frames: &Frames,
        readers: &Readers,
    ) -> Moment {
        let Some(allotment) = self.allotment else { return Moment::NEVER };
        let Some(fallback) = self.fallback(frames, readers) else { return Moment::NEVER };
        let frames_ahead = u64::from(frame.0.saturating_sub(playout.frames.start.0));
        if frames_ahead * frames.layout().frame_bytes() as u64 >= allotment.room_bytes {
            return Moment::NEVER;
        }
        let senders_limit = allotment.lead_ms.map(|lead| Duration::from_millis(lead.into()));
        let own_limit = (fallback == Fallback::Temporary).then_some(TEMPORARY_LEAD);
        match senders_limit.into_iter().chain(own_limit).min() {
            Some(lead) if !playout.is_download() => fetch_at - lead,
            _ => Moment::ZERO,
        }
    }

    /// The most bytes in one request of the flow, whose first frame has `slack` to spare. A request's frames arrive
    /// together, so at the reserved rate a long request would make its first frame late.
    pub(super) fn max_request_bytes(&self, slack: Duration) -> Option<u64> {
        let reserve = BitRate::from_bps(self.allotment?.reserve_bps as f64);
        Some(reserve.bytes_in((slack / 6).min(Duration::from_secs(2))))
    }
}

/// The first frame that a playout lacks, and when that is due. `None` if it lacks nothing.
fn need(now: Moment, playout: &Playout, frames: &Frames) -> Option<Need> {
    let Range { start, end } = playout.frames;
    let frame = (start.0..end.0).map(FrameIndex).find(|frame| frames.map().wants(*frame))?;
    let deadline = |frame| frames.timeline().map(|it| playout.deadline(it.play_time(frame)));
    // A reader has paused if its next frame is here, and is overdue or plays before the playout's beginning.
    let is_paused =
        frame > start && deadline(start).is_some_and(|it| it.is_none_or(|it| it <= now));
    let (reading, due) = if playout.is_download() {
        (Reading::Downloading, None)
    } else {
        (if is_paused { Reading::Paused } else { Reading::Playing }, deadline(frame).flatten())
    };
    // An instant start asks for nothing sooner than a viewer that waits would, so it claims no higher a rate.
    let due = due.unwrap_or(playout.planned).max(playout.created + FLOW_WAIT);
    let due_in_ms = (due - now).saturating_sub(MARGIN).as_millis().try_into().unwrap_or(i64::MAX);
    Some(Need { frame: frame.0, due_in_ms, reading })
}
