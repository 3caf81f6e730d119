//! Notices when multicast does not arrive, and guesses why. It does no I/O.

use std::ops::Range;
use std::time::Duration;

use fuzzycast_common::units::Moment;

use crate::catalogue::Suspension;

/// A snooping switch forgets a member after 260 s unless a querier asks again (RFC 3376, 8.4).
const MEMBERSHIP: Range<Duration> = Duration::from_secs(240)..Duration::from_secs(300);

/// Why nothing is heard.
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

/// What to do about a silence.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Alarm {
    pub(super) cause: Silence,
    /// Whether the user has yet to be told of this cause.
    pub(super) news: bool,
    pub(super) lasted: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Watchdog {
    /// The count of packets heard, as of the last look.
    heard: u64,
    /// When something was last heard, or nothing was expected.
    calm: Moment,
    /// When the groups were last joined.
    joined: Moment,
    told: Option<Silence>,
    /// The cause of the silence that is going on.
    cause: Option<Silence>,
}

impl Watchdog {
    pub(super) fn new(now: Moment) -> Self {
        Self { calm: now, joined: now, ..Self::default() }
    }

    pub(super) fn silence(&self) -> Option<Silence> {
        self.cause
    }

    pub(super) fn handle_suspension(&mut self, suspension: Suspension) {
        suspension.discount(&mut self.calm);
    }

    /// `patience` is the longest gap that is no surprise, if any traffic is expected at all. After
    /// an alarm the caller joins its groups again.
    pub(super) fn check(
        &mut self,
        now: Moment,
        heard: u64,
        patience: Option<Duration>,
    ) -> Option<Alarm> {
        let changed = std::mem::replace(&mut self.heard, heard) != heard;
        let Some(patience) = patience.filter(|_| !changed) else {
            self.calm = now;
            self.cause = self.cause.filter(|_| !changed);
            return None;
        };
        if now < self.calm.max(self.joined) + patience {
            return None;
        }
        let cause = *self.cause.get_or_insert(match heard {
            0 => Silence::Unreachable,
            _ if MEMBERSHIP.contains(&(self.calm - self.joined)) => Silence::NoQuerier,
            _ => Silence::Outage,
        });
        self.joined = now;
        Some(Alarm {
            cause,
            news: self.told.replace(cause) != Some(cause),
            lasted: now - self.calm,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The alarms of a viewer who hears something in each second for which `hears` is true.
    fn alarms(seconds: u64, hears: impl Fn(u64) -> bool) -> Vec<(u64, Silence, bool)> {
        let (mut watchdog, mut heard) = (Watchdog::new(Moment::ZERO), 0);
        let look = |second| {
            heard += u64::from(hears(second));
            let alarm = watchdog.check(
                Moment::ZERO + Duration::from_secs(second),
                heard,
                Some(Duration::from_secs(4)),
            )?;
            Some((second, alarm.cause, alarm.news))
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
        let at = |second| Moment::ZERO + Duration::from_secs(second);
        let mut watchdog = Watchdog::new(Moment::ZERO);
        let suspension = crate::catalogue::Directory::default().handle_tick(at(100)).unwrap();
        watchdog.handle_suspension(suspension);
        let patience = Duration::from_secs(4);
        assert_eq!(watchdog.check(at(100), 0, Some(patience)), None);
        assert_eq!(watchdog.check(at(103), 0, Some(patience)).unwrap().lasted, patience);
    }

    #[test]
    fn silence_after_260_seconds_names_the_missing_querier() {
        let forgetful = |second| second % 264 <= 260 && second != 264;
        assert_eq!(alarms(300, forgetful), [(264, Silence::NoQuerier, true)]);
    }
}
