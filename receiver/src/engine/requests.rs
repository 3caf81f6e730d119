//! A session's unicast: sends the viewer's fetches and leases out, and takes the answers in.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::lease::Reply;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::Moment;

use super::intake::Intake;
use crate::catalogue::Offer;
use crate::catalogue::SenderUrl;
use crate::report::Drops;
use crate::unicast::{Answer, Fetcher, Priority, Refused, Request};
use crate::viewer::LeaseAnswer;
use crate::waker::Waker;

const RETRY: Duration = Duration::from_millis(250);

/// Long enough for one more try.
const FLUKE: Duration = Duration::from_millis(150);

/// After a move between a cache and its sender, requests to the other may take this long to fail.
const SETTLING: Duration = Duration::from_secs(3);

pub(super) struct Requests {
    fetcher: Fetcher,
    /// When to ask for the timeline; never, once it has been asked for.
    timeline_at: Moment,
    /// The title's groups, as the last grant gave them.
    pub(super) groups: Option<GroupBlock>,
    /// Since when every request has failed.
    failing_since: Option<Moment>,
    /// Why the last claim, and the last lease, were refused, if they were.
    flow_refusal: Option<String>,
    lease_refusal: Option<String>,
    /// The sender itself, once its cache has failed.
    detour: Option<SenderUrl>,
    detour_settles: Moment,
    complaints: Throttle,
}

impl Requests {
    pub(super) fn start(waker: &Arc<Waker>) -> io::Result<Self> {
        Ok(Self {
            fetcher: Fetcher::start(waker)?,
            timeline_at: Moment::ZERO,
            groups: None,
            failing_since: None,
            flow_refusal: None,
            lease_refusal: None,
            detour: None,
            detour_settles: Moment::ZERO,
            complaints: Throttle::default(),
        })
    }

    /// Why the sender has no room for this viewer, if it has none.
    pub(super) fn refusal(&self) -> Option<&str> {
        self.lease_refusal.as_deref().or(self.flow_refusal.as_deref())
    }

    /// Whether the last request worked.
    pub(super) fn is_working(&self) -> bool {
        self.failing_since.is_none()
    }

    /// Whether requests have failed for too long to be a fluke.
    pub(super) fn is_failing(&self, now: Moment) -> bool {
        self.failing_since.is_some_and(|since| since + FLUKE <= now)
    }

    /// Says when it next has something to do, unless an answer comes first.
    pub(super) fn run(&mut self, now: Moment, intake: &mut Intake, drops: &mut Drops) -> Moment {
        while let Some(answer) = self.fetcher.poll_answer() {
            match self.take(now, answer, intake, drops) {
                Ok(()) => self.failing_since = None,
                Err(error) => self.handle_failure(now, &intake.offer, &error),
            }
        }
        let Some(url) = self.detour.as_ref().or(intake.offer.url.as_ref()) else {
            return Moment::NEVER;
        };
        if let Some((flow, claim)) = intake.viewer.poll_claim(now) {
            self.fetcher.ask(&intake.offer, url, Request::Flow(flow, claim));
        }
        if intake.viewer.awaits_flow() {
            return intake.viewer.next_claim();
        }
        let priority = intake.viewer.flow().map_or(Priority::Plain, Priority::Flow);
        if now >= self.timeline_at {
            self.timeline_at = Moment::NEVER;
            // Without it a newcomer cannot ask for a lease, and so cannot be told that the sender is full.
            let priority = intake.viewer.flow().map_or(Priority::Urgent, Priority::Flow);
            self.fetcher.ask(&intake.offer, url, Request::Timeline(priority));
        }
        // Working ahead could bring frames faster than the store takes them.
        if intake.viewer.flow().is_some() && !intake.writer.has_room() {
            return now;
        }
        while let Some(fetch) = intake.viewer.poll_fetch(now) {
            let priority = match priority {
                _ if intake.viewer.is_urgent(now, &fetch) => Priority::Urgent,
                Priority::Plain => Priority::Due(intake.viewer.deadline_of(&fetch) - now),
                flow => flow,
            };
            self.fetcher.ask(&intake.offer, url, Request::Fetch(fetch, priority));
        }
        if let Some((lease, renewal)) = intake.viewer.poll_renewal(now) {
            self.fetcher.ask(&intake.offer, url, Request::Lease(lease, renewal));
        }
        self.timeline_at.min(intake.viewer.next_wake()).min(intake.viewer.next_claim())
    }

    fn handle_failure(&mut self, now: Moment, offer: &Offer, error: &anyhow::Error) {
        // One failure is usual: a connection closes just as it is used again.
        if now - *self.failing_since.get_or_insert(now) < RETRY {
            return;
        }
        let failed = self.detour.clone().or_else(|| offer.url.clone());
        if now >= self.detour_settles && !error.is::<Refused>() {
            self.detour = offer.origin().filter(|_| self.detour.is_none());
            self.detour_settles = now + SETTLING;
        }
        if let Some(failed) = failed
            && self.complaints.allows(now)
        {
            let next = if self.detour.is_some() { "the sender itself" } else { "again" };
            log::warn!(
                "cannot fetch {} from {failed}: {error:#}; trying {next}",
                offer.listing.name
            );
        }
    }

    fn take(
        &mut self,
        now: Moment,
        answer: Answer,
        intake: &mut Intake,
        drops: &mut Drops,
    ) -> anyhow::Result<()> {
        match answer {
            Answer::Timeline(timeline) => {
                let timeline = timeline.inspect_err(|_| self.timeline_at = now + RETRY)?;
                intake.viewer.handle_timeline(Arc::new(timeline));
                Ok(())
            }
            Answer::Lease(id, answer) => {
                let refusal =
                    answer.as_ref().err().and_then(|error| error.downcast_ref::<Refused>());
                self.lease_refusal =
                    refusal.filter(|it| it.is_for_lack_of_room()).map(Refused::to_string);
                let outcome = match &answer {
                    Ok(Some(Reply { grant, advice, .. })) => {
                        self.groups = GroupBlock::new(grant.first_group, grant.group_count);
                        LeaseAnswer::Granted(grant.directions, advice.clone())
                    }
                    _ if self.lease_refusal.is_some() => LeaseAnswer::Refused,
                    _ => LeaseAnswer::Nothing,
                };
                intake.viewer.handle_renewal_answer(now, id, outcome);
                if self.lease_refusal.is_some() { Ok(()) } else { answer.map(drop) }
            }
            Answer::Flow(answer) => {
                let refusal = answer.as_ref().err().filter(|error| error.is::<Refused>());
                intake.viewer.handle_allotment(
                    now,
                    answer.as_ref().ok().copied().flatten(),
                    refusal.is_some(),
                );
                self.flow_refusal = refusal.map(ToString::to_string);
                if self.flow_refusal.is_some() { Ok(()) } else { answer.map(drop) }
            }
            Answer::Fetch(asked, fetch, bytes) => {
                let current = asked.station.packet_size == intake.offer.station.packet_size;
                let taken = bytes.and_then(|bytes| match current {
                    true => Ok(intake
                        .handle_answer(now, &fetch, &bytes, drops)
                        .inspect_err(|error| drops.count(*error))?),
                    false => Ok(()),
                });
                intake.viewer.handle_fetch_end(now, &fetch);
                taken
            }
        }
    }
}
