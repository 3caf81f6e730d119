//! Notices when multicast does not arrive, and guesses why. It does no I/O.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::catalogue::Suspension;

/// A snooping switch forgets a member after 260 s unless a querier asks again (RFC 3376, 8.4).
const MEMBERSHIP: Range<Duration> = Duration::from_secs(240)..Duration::from_secs(300);

/// Why no multicast arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Silence {
    #[error(
        "its multicast does not reach here, as is usual on Wi-Fi, through a VPN or past a router (see the sender's --ttl)"
    )]
    Unreachable,
    #[error(
        "its multicast stopped after about 260 s, so a switch snoops IGMP but the LAN has no querier; turn one on"
    )]
    NoQuerier,
    #[error("its multicast has stopped")]
    Outage,
}

/// A silence that has lasted too long.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Alarm {
    pub(super) cause: Silence,
    /// Whether the user has yet to be told of this cause.
    pub(super) is_new: bool,
    pub(super) lasted: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Watchdog {
    /// The count of packets received, as of the last check.
    received: u64,
    /// The last check at which a packet had come, or none was expected.
    silent_since: Moment,
    /// When the groups were last joined.
    joined: Moment,
    /// The cause that the last alarm gave.
    reported: Option<Silence>,
    /// The cause of the silence that is going on.
    cause: Option<Silence>,
}

impl Watchdog {
    pub(super) fn new(now: Moment) -> Self {
        Self { silent_since: now, joined: now, ..Self::default() }
    }

    pub(super) fn silence(&self) -> Option<Silence> {
        self.cause
    }

    pub(super) fn handle_suspension(&mut self, suspension: Suspension) {
        suspension.discount(&mut self.silent_since);
    }

    /// `received` counts the packets so far. `limit` is the longest silence that is normal, or `None` if no traffic is
    /// expected. After an alarm the caller joins its groups again.
    pub(super) fn check(
        &mut self,
        now: Moment,
        received: u64,
        limit: Option<Duration>,
    ) -> Option<Alarm> {
        if received != self.received {
            self.received = received;
            self.cause = None;
            self.silent_since = now;
            return None;
        } else if limit.is_none() {
            self.silent_since = now;
        }
        if now < self.silent_since.max(self.joined) + limit? {
            return None;
        }
        let cause = *self.cause.get_or_insert(match received {
            0 => Silence::Unreachable,
            _ if MEMBERSHIP.contains(&(self.silent_since - self.joined)) => Silence::NoQuerier,
            _ => Silence::Outage,
        });
        self.joined = now;
        let is_new = self.reported != Some(cause);
        self.reported = Some(cause);
        Some(Alarm { cause, is_new, lasted: now - self.silent_since })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::tests::at;

    /// The alarms of a viewer that receives something in each second for which `receives` is true.
    fn alarms(seconds: u64, receives: impl Fn(u64) -> bool) -> Vec<(u64, Silence, bool)> {
        let (mut watchdog, mut received) = (Watchdog::new(Moment::ZERO), 0);
        let look = |second| {
            received += u64::from(receives(second));
            let alarm = watchdog.check(at(second), received, Some(Duration::from_secs(4)))?;
            Some((second, alarm.cause, alarm.is_new))
        };
        (0..=seconds).filter_map(look).collect()
    }

    #[test]
    fn groups_are_rejoined_only_after_silence_and_the_user_is_told_once() {
        assert_eq!(alarms(1000, |_| true), []);
        assert_eq!(
            alarms(9, |_| false),
            [(4, Silence::Unreachable, true), (8, Silence::Unreachable, false)]
        );
        assert_eq!(alarms(30, |second| !(20..26).contains(&second)), [(23, Silence::Outage, true)]);
    }

    #[test]
    fn a_suspension_is_no_silence() {
        let mut watchdog = Watchdog::new(Moment::ZERO);
        let suspension = crate::catalogue::Directory::default().handle_tick(at(100)).unwrap();
        watchdog.handle_suspension(suspension);
        let limit = Duration::from_secs(4);
        assert_eq!(watchdog.check(at(100), 0, Some(limit)), None);
        assert_eq!(watchdog.check(at(103), 0, Some(limit)).unwrap().lasted, limit);
    }

    #[test]
    fn silence_after_260_seconds_names_the_missing_querier() {
        let forgetful = |second| second % 264 <= 260 && second != 264;
        assert_eq!(alarms(300, forgetful), [(264, Silence::NoQuerier, true)]);
    }
}
