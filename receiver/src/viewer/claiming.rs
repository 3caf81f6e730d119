//! While unicast must carry a viewer, it claims a share of the sender's rate, and works ahead.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::flow::{Allotment, Claim, FLOW_WAIT, Need, Reading};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Moment};

use super::Viewer;
use super::line::Line;

const RENEW: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
/// A claim outlives its last reader by this long, since some players ask for a file piece by piece.
const GRACE: Duration = Duration::from_secs(2);
/// Frames are claimed this long before their deadlines, for the time that requests take.
const MARGIN: Duration = Duration::from_millis(400);
/// A viewer that expects multicast back works no further ahead than this.
const BRIDGE: Duration = Duration::from_secs(5);

/// Why unicast carries a viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Carried {
    /// Multicast has stopped, and may come back.
    ForNow,
    /// There is none for it, or none soon enough.
    Throughout,
}

#[derive(Debug, Default)]
pub(super) struct Claiming {
    carried: Option<Carried>,
    room_bytes: u64,
    /// The flow, from its first claim until it is given up.
    flow: Option<LeaseId>,
    allotment: Option<Allotment>,
    /// When to claim next; `None` while a request is under way, or none is needed.
    wake: Option<Moment>,
    open: bool,
}

impl Claiming {
    pub(super) fn next_wake(&self) -> Moment {
        self.wake.filter(|_| !self.open).unwrap_or(Moment::NEVER)
    }

    /// A reader has come or gone.
    pub(super) fn look_again(&mut self) {
        self.wake = Some(Moment::ZERO);
    }

    /// The sender knows nothing of the flow, and no answer will come.
    pub(super) fn forget(&mut self) {
        (self.flow, self.allotment, self.open) = (None, None, false);
        self.look_again();
    }
}

impl Viewer {
    /// How much it can store ahead of a reader.
    pub(crate) fn set_room(&mut self, bytes: u64) {
        self.claiming.room_bytes = bytes;
    }

    /// Says whether multicast has failed it.
    pub(crate) fn set_carried(&mut self, carried: Option<Carried>) {
        if std::mem::replace(&mut self.claiming.carried, carried) != carried {
            self.claiming.look_again();
        }
    }

    /// Whether a reader has one deadline for the whole title.
    pub(crate) fn is_downloading(&self) -> bool {
        self.lines.iter().any(|line| line.download)
    }

    fn carried(&self) -> Option<Carried> {
        let throughout = self.pickup.unicast_only || self.is_downloading();
        throughout.then_some(Carried::Throughout).or(self.claiming.carried)
    }

    /// The flow that its requests belong to, once that is admitted.
    pub(crate) fn flow(&self) -> Option<LeaseId> {
        self.claiming.allotment.and(self.claiming.flow)
    }

    /// Whether it has no other way than unicast, and may not use that yet.
    pub(crate) fn awaits_flow(&self) -> bool {
        self.pickup.unicast_only && self.claiming.allotment.is_none()
    }

    /// When [`Self::poll_claim`] next has something.
    pub(crate) fn next_claim(&self) -> Moment {
        self.claiming.next_wake()
    }

    /// A claim to make, or `None` to give the flow up. Answer with [`Self::handle_allotment`].
    pub(crate) fn poll_claim(&mut self, now: Moment) -> Option<(LeaseId, Option<Claim>)> {
        if now < self.claiming.next_wake() {
            return None;
        }
        self.follow_readers(now);
        let lines = self.lines.iter().filter(|_| self.carried().is_some());
        let is_read = self.cursors().next().is_some();
        let lines = lines.filter(|line| line.attached || (!is_read && now < line.since + GRACE));
        let needs: Vec<_> =
            lines.filter_map(|line| self.need(now, line)).take(Claim::MAX_NEEDS).collect();
        let (room_bytes, claiming) = (self.room_bytes(), &mut self.claiming);
        claiming.wake = None;
        let request = if needs.is_empty() {
            claiming.allotment = None;
            (claiming.flow.take()?, None)
        } else {
            let flow = *claiming.flow.get_or_insert_with(|| LeaseId(self.rng.u64(..)));
            (flow, Some(Claim { needs, room_bytes, link_bps: None }))
        };
        claiming.open = true;
        Some(request)
    }

    fn room_bytes(&self) -> u64 {
        let reach = self.reach.map(|frames| u64::from(frames) * self.layout.frame_bytes() as u64);
        self.claiming.room_bytes.min(reach.unwrap_or(u64::MAX))
    }

    fn need(&self, now: Moment, line: &Line) -> Option<Need> {
        let Range { start, end } = line.frames;
        let frame = (start.0..end.0).map(FrameIndex).find(|frame| self.ledger.wants(*frame))?;
        let timeline = self.timeline.as_deref().filter(|_| !line.download);
        let due =
            timeline.and_then(|it| line.deadline(it.play_time(frame))).unwrap_or(line.planned);
        // One who starts at once, or has stalled, is promised a start as soon as one who waits.
        let due_in = (due - now).max(line.born + FLOW_WAIT - now).saturating_sub(MARGIN);
        let is_paused = || {
            timeline
                .is_some_and(|it| frame > start && line.deadline(it.play_time(start)) <= Some(now))
        };
        let reading = match line.download {
            true => Reading::Downloading,
            false if is_paused() => Reading::Paused,
            false => Reading::Playing,
        };
        Some(Need {
            frame: frame.0,
            due_in_ms: due_in.as_millis().try_into().unwrap_or(i64::MAX),
            reading,
        })
    }

    /// A request is over. Without an allotment it failed or was refused, and what it had stands.
    pub(crate) fn handle_allotment(
        &mut self,
        now: Moment,
        allotment: Option<Allotment>,
        refused: bool,
    ) {
        let claiming = &mut self.claiming;
        (claiming.open, claiming.allotment) = (false, allotment.or(claiming.allotment));
        let pause = if allotment.is_some() || refused { RENEW } else { RETRY };
        claiming.wake = claiming.wake.or(Some(now + pause));
    }

    /// From when a frame may be fetched ahead of need, if the viewer has been given room for it.
    pub(super) fn work_ahead_at(&self, line: &Line, frame: FrameIndex, deadline: Moment) -> Moment {
        let (Some(allotment), Some(carried)) = (self.claiming.allotment, self.carried()) else {
            return Moment::NEVER;
        };
        let ahead = u64::from(frame.0.saturating_sub(line.frames.start.0))
            * self.layout.frame_bytes() as u64;
        let lead = allotment.lead_ms.map(|lead| Duration::from_millis(lead.into()));
        match lead.into_iter().chain((carried == Carried::ForNow).then_some(BRIDGE)).min() {
            _ if ahead >= allotment.room_bytes => Moment::NEVER,
            Some(lead) if !line.download => deadline - lead,
            _ => Moment::ZERO,
        }
    }

    /// How many frames one request may ask for, if it has a flow. They come together, so under
    /// load a long run would make the first of them late.
    pub(super) fn longest_run(&self, slack: Duration) -> Option<u32> {
        let reserve = BitRate::from_bps(self.claiming.allotment?.reserve_bps as f64);
        let bytes = reserve.bytes_in((slack / 6).min(Duration::from_secs(2)));
        Some((bytes / self.layout.frame_bytes() as u64).try_into().unwrap_or(u32::MAX))
    }
}
