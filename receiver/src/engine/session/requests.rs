//! A session's unicast requests: sends the viewer's fetches, leases and claims, and gives it the answers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::lease::Reply;
use fuzzycast_common::net::GroupBlock;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::units::Moment;

use super::failover::Sources;
use super::intake::Intake;
use crate::catalogue::SenderUrl;
use crate::unicast::{Fetcher, Priority, Refused, UnicastAnswer, UnicastRequest};
use crate::viewer::LeaseAnswer;
use crate::waker::Waker;

const TIMELINE_RETRY: Duration = Duration::from_millis(250);

/// The requests to one sender. Dropping it abandons those that are under way.
pub(super) struct Requests {
    fetcher: Fetcher,
    /// When to ask for the timeline; never, once it has been asked for.
    timeline_at: Moment,
    /// The title's groups, as the last grant gave them.
    groups: Option<GroupBlock>,
    /// Why the last claim, and the last lease, were refused, if they were.
    flow_refusal: Option<String>,
    lease_refusal: Option<String>,
    warnings: Throttle,
}

impl Requests {
    pub(super) fn start(waker: &Arc<Waker>) -> io::Result<Self> {
        Ok(Self {
            fetcher: Fetcher::start(waker)?,
            timeline_at: Moment::ZERO,
            groups: None,
            flow_refusal: None,
            lease_refusal: None,
            warnings: Throttle::default(),
        })
    }

    pub(super) fn groups(&self) -> Option<GroupBlock> {
        self.groups
    }

    /// Why the sender has no room for this viewer, if it has none.
    pub(super) fn refusal(&self) -> Option<&str> {
        self.lease_refusal.as_deref().or(self.flow_refusal.as_deref())
    }

    /// Takes in the answers that have come, and sends the requests that are due. Returns when more will be due.
    pub(super) fn run(
        &mut self,
        now: Moment,
        intake: &mut Intake,
        sources: &mut Sources,
    ) -> Moment {
        while let Some(answer) = self.fetcher.poll_answer() {
            let Err(error) = self.handle_answer(now, answer, intake) else {
                sources.handle_success();
                continue;
            };
            if let Some(url) = sources.handle_failure(now, &intake.offer, error.is::<Refused>())
                && self.warnings.allows(now)
            {
                let name = &intake.offer.listing.name;
                let next = if sources.bypasses_cache() { "the sender itself" } else { "again" };
                log::warn!("cannot fetch {name} from {url}: {error:#}; trying {next}");
            }
        }
        sources.url(&intake.offer).map_or(Moment::NEVER, |url| self.send(now, &url, intake))
    }

    fn send(&mut self, now: Moment, url: &SenderUrl, intake: &mut Intake) -> Moment {
        let Intake { offer, viewer, writer, .. } = intake;
        let ask = |request| self.fetcher.ask(offer, url, request);
        if let Some((flow, claim)) = viewer.poll_claim(now) {
            ask(UnicastRequest::Flow(flow, claim));
        }
        if viewer.awaits_flow() {
            return viewer.flow.next_wake();
        }
        let flow = viewer.flow.admitted();
        if now >= self.timeline_at {
            self.timeline_at = Moment::NEVER;
            // It is urgent, since without it a new viewer cannot ask for a lease, or learn that the sender is full.
            ask(UnicastRequest::Timeline(flow.map_or(Priority::Urgent, Priority::Flow)));
        }
        // A flow fetches ahead, which could bring frames faster than the store takes them.
        if flow.is_some() && !writer.has_room() {
            return now;
        }
        while let Some(fetch) = viewer.poll_fetch(now) {
            let priority = match flow {
                Some(flow) => Priority::Flow(flow),
                None if viewer.is_urgent(now, &fetch) => Priority::Urgent,
                None => Priority::Due(viewer.deadline_of(&fetch) - now),
            };
            ask(UnicastRequest::Fetch(fetch, priority));
        }
        if let Some((lease, renewal)) = viewer.poll_renewal(now) {
            ask(UnicastRequest::Lease(lease, renewal));
        }
        self.timeline_at.min(viewer.next_wake()).min(viewer.flow.next_wake())
    }

    /// Fails if the request did. A lease or a claim that is refused for lack of room has not failed.
    fn handle_answer(
        &mut self,
        now: Moment,
        answer: UnicastAnswer,
        intake: &mut Intake,
    ) -> anyhow::Result<()> {
        match answer {
            UnicastAnswer::Timeline(timeline) => {
                let timeline = timeline.inspect_err(|_| self.timeline_at = now + TIMELINE_RETRY)?;
                intake.viewer.handle_timeline(Arc::new(timeline));
                Ok(())
            }
            UnicastAnswer::Lease(id, reply) => {
                let refusal = refusal_in(&reply).filter(|it| it.is_for_lack_of_room());
                self.lease_refusal = refusal.map(Refused::to_string);
                let answer = match &reply {
                    Ok(Some(Reply { grant, advice, .. })) => {
                        self.groups = GroupBlock::new(grant.first_group, grant.group_count);
                        LeaseAnswer::Granted(grant.directions, advice.clone())
                    }
                    _ if refusal.is_some() => LeaseAnswer::Refused,
                    _ => LeaseAnswer::Nothing,
                };
                intake.viewer.handle_renewal_answer(now, id, answer);
                if self.lease_refusal.is_some() { Ok(()) } else { reply.map(drop) }
            }
            UnicastAnswer::Flow(reply) => {
                self.flow_refusal = refusal_in(&reply).map(Refused::to_string);
                let allotment = reply.as_ref().ok().copied().flatten();
                intake.viewer.flow.handle_answer(now, allotment, self.flow_refusal.is_some());
                if self.flow_refusal.is_some() { Ok(()) } else { reply.map(drop) }
            }
            UnicastAnswer::Fetch(asked, fetch, bytes) => {
                let result = bytes.and_then(|bytes| {
                    // Bytes that were asked for under another packet size would land in the wrong places.
                    if asked.station.packet_size == intake.offer.station.packet_size {
                        let taken = intake.handle_answer(now, &fetch, &bytes);
                        taken.inspect_err(|error| intake.drops.count(*error))?;
                    }
                    Ok(())
                });
                intake.viewer.handle_fetch_end(now, &fetch);
                result
            }
        }
    }
}

fn refusal_in<T>(reply: &anyhow::Result<T>) -> Option<&Refused> {
    reply.as_ref().err()?.downcast_ref()
}
