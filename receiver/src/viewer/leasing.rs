//! Keeps the sender told of each line of deadlines, under the schemes that follow demand.

use std::time::Duration;

use fuzzycast_common::catalogue::ChannelSet;
use fuzzycast_common::lease::{Directions, LEASE_TIME, LeaseId, Ramp, Renewal, Terms};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::Moment;

use super::Viewer;
use super::line::Line;

/// Something to tell the sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LeaseRequest {
    /// Take or renew a lease.
    Renew(LeaseId, Terms),
    /// Give one up.
    End(LeaseId),
}

/// A lease outlives its reader by this long, since some players ask for a file piece by piece.
const GRACE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(500);
/// A line that keeps moving has its lease renewed no more often than this.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
/// While unicast is to carry a line, its lease puts its deadlines off by this much. It is renewed before
/// the sender has booked anything.
const DEFERRAL_MS: i32 = 3000;
/// The longest that a new line may take to catch up by unicast alone.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
/// A frame that should have been fetched this long ago shows that unicast is behind.
const BEHIND: Duration = Duration::from_millis(400);

#[derive(Debug)]
struct Lease {
    /// The line that it is for, which also names it.
    id: LeaseId,
    renew_at: Moment,
    /// When the sender was last told of the line, and the line's revision then.
    told: (Moment, u32),
    /// What the sender last said to hear: nothing yet, some channels, or the viewer's own layers.
    channels: Option<ChannelSet>,
}

impl Lease {
    /// When to renew it: as the sender asked, or sooner if its line has moved.
    fn due(&self, line: &Line) -> Moment {
        let (told_at, revision) = self.told;
        if revision == line.revision {
            self.renew_at
        } else {
            self.renew_at.min(told_at + MIN_INTERVAL)
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Leasing {
    leases: Vec<Lease>,
    /// Whether a request is under way. There is one at a time.
    open: bool,
    /// Nothing needs a look before this.
    wake: Moment,
    /// What the leases say to hear, apart from layers, and whether any says layers.
    channels: ChannelSet,
    by_layers: bool,
    /// The layers that it hears, if the sender stops the others.
    layers: ChannelSet,
    /// Whether another portion of its story needs the port.
    barred: bool,
    /// What the last grant said of the closest stream.
    lag: Option<u32>,
}

impl Leasing {
    /// The streams that leases name all carry the title's one layer, so they fit the port if `all_fit`.
    pub(super) fn channels(&self, layers: ChannelSet, all_fit: bool) -> ChannelSet {
        if self.by_layers {
            self.channels.with(layers)
        } else if self.barred || !all_fit {
            ChannelSet::default()
        } else {
            self.channels
        }
    }

    pub(super) fn next_wake(&self) -> Moment {
        if self.open { Moment::NEVER } else { self.wake }
    }

    /// A reader has come or gone, or the sender has changed.
    pub(super) fn look_again(&mut self) {
        self.wake = Moment::ZERO;
    }

    pub(super) fn report_layers(&mut self, layers: ChannelSet) {
        if std::mem::replace(&mut self.layers, layers) != layers {
            self.renew_all();
        }
    }

    /// How far behind the closest stream it is, once the sender has said.
    pub(super) fn lag(&self) -> Option<u32> {
        self.lag
    }

    /// Whether it hears a second stream.
    pub(super) fn snoops(&self) -> bool {
        !self.barred && self.channels.iter().count() > 1
    }

    /// Lets it hold leases or not. While it is not even a `candidate`, what it knew goes stale.
    pub(super) fn allow(&mut self, allowed: bool, candidate: bool) {
        self.lag = self.lag.filter(|_| candidate);
        if std::mem::replace(&mut self.barred, !allowed) == allowed {
            self.look_again();
        }
    }

    fn sum_up(&mut self) {
        self.channels = self
            .leases
            .iter()
            .filter_map(|lease| lease.channels)
            .fold(ChannelSet::default(), ChannelSet::with);
        self.by_layers = self.leases.iter().any(|lease| lease.channels.is_none());
        self.look_again();
    }

    /// A new run of the sender knows nothing of the leases.
    pub(super) fn renew_all(&mut self) {
        self.leases.iter_mut().for_each(|lease| lease.renew_at = Moment::ZERO);
        self.look_again();
    }
}

impl Viewer {
    /// The next thing to tell the sender. Answer each with [`Self::handle_lease_answer`].
    #[inline]
    pub fn poll_lease(&mut self, now: Moment) -> Option<LeaseRequest> {
        if self.leasing.as_ref().is_none_or(|leasing| now < leasing.next_wake()) {
            return None;
        }
        self.follow_readers(now);
        let mut leasing = self.leasing.take()?;
        let request = self.next_request(now, &mut leasing);
        leasing.open = request.is_some();
        if let Some(LeaseRequest::Renew(id, _)) = request {
            let revision = self.line_of(id).map_or(0, |line| line.revision);
            for lease in leasing.leases.iter_mut().filter(|lease| lease.id == id) {
                lease.renew_at = Moment::NEVER;
                lease.told = (now, revision);
            }
        }
        if self.admission.is_waiting() && self.timeline.is_some() && leasing.leases.is_empty() {
            self.admission.stop_waiting();
            self.repair.wake_now();
        }
        self.leasing = Some(leasing);
        request
    }

    /// As [`Self::poll_lease`], with each line's speed. Without a renewal, the lease is to be given
    /// up.
    #[inline]
    pub fn poll_renewal(&mut self, now: Moment) -> Option<(LeaseId, Option<Renewal>)> {
        let (id, terms) = match self.poll_lease(now)? {
            LeaseRequest::Renew(id, terms) => (id, terms),
            LeaseRequest::End(id) => return Some((id, None)),
        };
        let mut port = self.hearing.report();
        if let Some(port) = &mut port {
            port.by_unicast = self.is_unheard(terms.position());
        }
        let is_deferred = |line| self.awaits_head_start(line) || self.is_catching_up(now, line);
        let is_deferred = self.line_of(id).is_some_and(is_deferred);
        let line = self.lines.iter_mut().find(|line| line.id == id).expect("terms are a line's");
        let mut renewal = Renewal::new(terms, line.speed());
        renewal.assumed = line.is_assumed();
        renewal.port = port;
        renewal.continues = Some(self.admission.continues());
        let ramp = line.ramp(renewal.terms.position());
        renewal.ramp = ramp.map(|(at, speed)| Ramp::new(millis_from(now, at), speed));
        if is_deferred {
            renewal.terms.due_in_ms = renewal.terms.due_in_ms.saturating_add(DEFERRAL_MS);
            line.revise(now);
        }
        Some((id, Some(renewal)))
    }

    /// Whether a player that does not report is about to read its head start by unicast, or is still
    /// waiting for the first seconds of it. Multicast at a speed that is only assumed would hold those up.
    fn awaits_head_start(&self, line: &Line) -> bool {
        let is_starved = line.is_within_opening()
            && !line.shares_opening()
            && !line.frames.is_empty()
            && self.ledger.wants(line.frames.start);
        line.is_instant() && line.is_assumed() && (self.admission.is_waiting() || is_starved)
    }

    /// Whether a new line is still fetching its lead from a sender with nothing to spare. Multicast goes
    /// first there, so frames that it sent a lead ahead would hold up those that play sooner.
    fn is_catching_up(&self, now: Moment, line: &Line) -> bool {
        let Some(timeline) = self.timeline.as_deref() else { return false };
        let is_late = |frame: &FrameIndex| {
            line.expects_fetch_at(now, timeline.play_time(*frame)) + BEHIND < now
        };
        let ahead = &timeline.play_order()[timeline.rank(line.reached())..];
        let mut late = ahead.iter().copied().take_while(is_late);
        !self.spare_granted
            && line.is_instant()
            && !line.shares_opening()
            && now < line.born + CATCH_UP_TIME
            && late.any(|frame| line.frames.contains(&frame) && self.ledger.wants(frame))
    }

    fn line_of(&self, id: LeaseId) -> Option<&Line> {
        self.lines.iter().find(|line| line.id == id)
    }

    fn next_request(&self, now: Moment, leasing: &mut Leasing) -> Option<LeaseRequest> {
        leasing.wake = Moment::NEVER;
        let timeline = self.timeline.as_deref()?;
        for (place, lease) in leasing.leases.iter().enumerate() {
            let line = self.line_of(lease.id).filter(|_| !leasing.barred);
            let over_at = line
                .map_or(now, |line| if line.attached { Moment::NEVER } else { line.since + GRACE });
            let look_at = over_at.min(line.map_or(now, |line| lease.due(line)));
            if now < look_at {
                leasing.wake = leasing.wake.min(look_at);
                continue;
            }
            let (id, terms) = (
                lease.id,
                line.filter(|_| now < over_at)
                    .and_then(|line| self.terms(now, line, timeline, leasing.layers)),
            );
            return Some(terms.map(|terms| LeaseRequest::Renew(id, terms)).unwrap_or_else(|| {
                leasing.leases.swap_remove(place);
                leasing.sum_up();
                LeaseRequest::End(id)
            }));
        }
        for line in self.lines.iter().filter(|line| {
            line.attached
                && !leasing.barred
                && leasing.leases.iter().all(|lease| lease.id != line.id)
        }) {
            // A line that unicast carries at first needs no lease if it is only a probe.
            let may_wait = line.is_instant() && !self.admission.is_waiting();
            let ripe_at = line.born + if may_wait { Line::PROBE } else { Duration::ZERO };
            if now < ripe_at {
                leasing.wake = leasing.wake.min(ripe_at);
            } else if let Some(terms) = self.terms(now, line, timeline, leasing.layers) {
                leasing.leases.push(Lease {
                    id: line.id,
                    renew_at: now,
                    told: (now, line.revision),
                    channels: Some(ChannelSet::default()),
                });
                return Some(LeaseRequest::Renew(line.id, terms));
            }
        }
        None
    }

    /// A line as the sender should see it: each frame is due when it would otherwise be fetched.
    /// `None` if it lacks nothing that multicast could bring.
    fn terms(
        &self,
        now: Moment,
        line: &Line,
        timeline: &Timeline,
        layers: ChannelSet,
    ) -> Option<Terms> {
        let needed =
            |frame: &FrameIndex| *frame >= line.frames.start && self.ledger.may_request(*frame);
        let fetch_at = |frame: &FrameIndex| line.fetch_at(timeline.play_time(*frame));
        let ahead = &timeline.play_order()[timeline.rank(line.reached())..];
        let first = ahead.iter().find(|frame| needed(frame) && fetch_at(frame) > now)?;
        let position = timeline.play_time(*first);

        let mut held = Vec::new();
        let soon = timeline.play_order()[timeline.rank(position)..]
            .iter()
            .take_while(|frame| fetch_at(frame) < now + LEASE_TIME);
        for (place, _) in soon.take(Terms::MAX_HELD).enumerate().filter(|(_, frame)| !needed(frame))
        {
            held.resize(place / 8 + 1, 0);
            held[place / 8] |= 1 << (place % 8);
        }
        // While a shared opening's ramp is later, this is in the past.
        let due_in_ms = millis_from(now + line.lead(), line.wanted_at(position));
        Some(Terms { position_ms: position.as_millis(), due_in_ms, held, layers })
    }

    /// A request is over. Without directions it failed, or ended a lease; until a retry works,
    /// unicast carries the line.
    pub fn handle_lease_answer(
        &mut self,
        now: Moment,
        id: LeaseId,
        directions: Option<Directions>,
    ) {
        let Some(leasing) = &mut self.leasing else { return };
        leasing.open = false;
        if let Some(lease) = leasing.leases.iter_mut().find(|lease| lease.id == id) {
            let asked = directions
                .map_or(RETRY, |directions| Duration::from_millis(directions.renew_in_ms.into()));
            // If something changed while the request was under way, the next goes at once.
            if lease.renew_at > Moment::ZERO || directions.is_none() {
                lease.renew_at = now + asked.clamp(RETRY, LEASE_TIME);
            }
            leasing.lag = directions
                .filter(|it| it.channels.is_some())
                .map(|it| it.lag_ms.unwrap_or(u32::MAX))
                .or(leasing.lag);
            lease.channels = directions.map_or(lease.channels, |directions| directions.channels);
        }
        leasing.sum_up();
    }
}

/// The milliseconds from one moment to another, which may be the earlier.
fn millis_from(from: Moment, to: Moment) -> i32 {
    let millis = |time: Duration| i32::try_from(time.as_millis()).unwrap_or(i32::MAX);
    millis(to - from) - millis(from - to)
}
