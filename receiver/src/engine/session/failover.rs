//! What a session does when its sender, or multicast, fails it.

use std::time::Duration;

use fuzzycast_common::catalogue::Station;
use fuzzycast_common::units::Moment;

use super::Session;
use crate::catalogue::{Availability, Directory};
use crate::engine::watchdog::Silence;
use crate::shared_store::Failure;
use crate::viewer::Carried;

/// A sender that has failed or refused is not tried again for this long.
const SHUNNED: Duration = Duration::from_secs(10);
/// A reader who will not begin for longer than this may yet be admitted in time.
const IMMINENT: Duration = Duration::from_secs(3);

impl Session {
    /// Moves to another sender of the title, if this one has failed, refused or withdrawn it.
    pub(super) fn fail_over(
        &mut self,
        now: Moment,
        directory: &Directory,
        availability: Availability,
    ) -> Availability {
        let (current, viewer) = (&self.intake.offer, &self.intake.viewer);
        let is_in_trouble = !matches!(availability, Availability::Offered(_))
            || directory.has_fallen_silent(now, &current.station)
            || self.requests.as_ref().is_some_and(|it| {
                it.is_failing(now) || (it.refusal().is_some() && viewer.flow().is_none())
            });
        self.left.retain(|(_, at)| now < *at + SHUNNED);
        let is_shunned = |station: &Station| self.left.iter().any(|(run, _)| *run == station.run);
        let other = (is_in_trouble && !viewer.has_everything())
            .then(|| directory.alternative(now, current, is_shunned));
        let Some(other) = other.flatten() else { return availability };
        if (other.station.key, other.station.address)
            != (current.station.key, current.station.address)
        {
            log::info!("{} now comes from {}", current.listing.name, other.station.address);
        }
        self.left.push((current.station.run, now));
        self.requests = None;
        self.intake.viewer.forget_requests();
        Availability::Offered(Box::new(other))
    }

    /// Has unicast carry a viewer whom multicast fails, and tells one who is refused.
    pub(super) fn mind_flow(&mut self, now: Moment, name: &str) -> Result<(), Failure> {
        let viewer = &mut self.intake.viewer;
        viewer.set_carried(self.watchdog.silence().map(|cause| match cause {
            Silence::Outage => Carried::ForNow,
            Silence::Unreachable | Silence::NoQuerier => Carried::Throughout,
        }));
        let Some(refusal) = self.requests.as_ref().and_then(|requests| requests.refusal()) else {
            return Ok(());
        };
        let is_due = viewer.begins() < now + IMMINENT || viewer.is_downloading();
        let is_newcomer =
            viewer.awaits_lease() || (viewer.awaits_flow() && viewer.tally().unicast_bytes == 0);
        if is_newcomer && is_due {
            return Err(Failure(format!("cannot start {name}: {refusal}")));
        }
        if self.complaints.allows(now) {
            log::warn!("{name} may be late, because {refusal}");
        }
        Ok(())
    }
}
