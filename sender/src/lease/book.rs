//! Who holds which lease, and for how long. It does no I/O.

use std::collections::HashMap;
use std::net::IpAddr;

use fuzzycast_common::lease::{LEASE_TIME, LeaseId};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::Moment;

use crate::admission::MAX_LEASES;

/// How much may be held and asked.
#[derive(Clone, Copy, Debug)]
struct Quota {
    leases: usize,
    /// Renewals a second, with four seconds' worth in hand.
    requests: f64,
}

/// One address may be a gateway for a whole building.
const EACH: Quota = Quota { leases: 256, requests: 500.0 };
const ALL: Quota = Quota { leases: MAX_LEASES, requests: 25_000.0 };
/// A new lease counts as this many renewals, since it may wake a title.
const NEW_LEASE: f64 = 10.0;

/// Why there is no lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there are too many leases")]
    TooMany,
    #[error("leases are being asked for too often")]
    TooOften,
}

#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    leases: usize,
    /// Requests that its quota has not yet paid for, as of `at`.
    debt: f64,
    at: Moment,
}

impl Usage {
    fn debt(&self, now: Moment, quota: Quota) -> f64 {
        (self.debt - (now - self.at).as_secs_f64() * quota.requests).max(0.0)
    }

    /// What it would be after one more request.
    fn after(self, now: Moment, quota: Quota, is_new: bool) -> Result<Self, Refusal> {
        let after = Self {
            leases: self.leases + usize::from(is_new),
            debt: self.debt(now, quota) + if is_new { NEW_LEASE } else { 1.0 },
            at: now,
        };
        // Newcomers are refused first, so that they cannot crowd out those who are watching.
        let seconds = if is_new { 4.0 } else { 5.0 };
        match after {
            _ if after.leases > quota.leases => Err(Refusal::TooMany),
            _ if after.debt > seconds * quota.requests => Err(Refusal::TooOften),
            _ => Ok(after),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct LeaseBook {
    /// A cache, which speaks for many viewers and so has no quota of its own.
    cache: Option<IpAddr>,
    leases: HashMap<(TitleId, LeaseId), (IpAddr, Moment)>,
    by_address: HashMap<IpAddr, Usage>,
    by_title: HashMap<TitleId, usize>,
    /// How many leases each address holds on each title.
    watching: HashMap<(IpAddr, TitleId), usize>,
    all: Usage,
}

impl LeaseBook {
    pub(crate) fn new(cache: Option<IpAddr>) -> Self {
        Self { cache, ..Self::default() }
    }

    fn quota(cache: Option<IpAddr>, address: IpAddr) -> Quota {
        if cache == Some(address) { ALL } else { EACH }
    }

    /// Takes or renews a lease. It stays charged to the address that took it.
    pub(crate) fn renew(
        &mut self,
        now: Moment,
        from: IpAddr,
        title: TitleId,
        lease: LeaseId,
    ) -> Result<(), Refusal> {
        let holder = self.leases.get(&(title, lease)).map(|(address, _)| *address);
        let (address, is_new) = (holder.unwrap_or(from), holder.is_none());
        let usage = self.by_address.get(&address).copied().unwrap_or_default();
        let usage = usage.after(now, Self::quota(self.cache, address), is_new)?;
        self.all = self.all.after(now, ALL, is_new)?;
        self.by_address.insert(address, usage);
        self.leases.insert((title, lease), (address, now + LEASE_TIME));
        *self.by_title.entry(title).or_default() += usize::from(is_new);
        *self.watching.entry((address, title)).or_default() += usize::from(is_new);
        Ok(())
    }

    /// Ends a lease, and says whether there was one.
    pub(crate) fn end(&mut self, title: TitleId, lease: LeaseId) -> bool {
        let Some((address, _)) = self.leases.remove(&(title, lease)) else { return false };
        self.all.leases -= 1;
        self.by_address.entry(address).and_modify(|usage| usage.leases -= 1);
        if let Some(viewers @ 2..) = self.by_title.remove(&title) {
            self.by_title.insert(title, viewers - 1);
        }
        if let Some(leases @ 2..) = self.watching.remove(&(address, title)) {
            self.watching.insert((address, title), leases - 1);
        }
        true
    }

    /// The leases that have run out, for the caller to end.
    pub(crate) fn expired(&mut self, now: Moment) -> Vec<(TitleId, LeaseId)> {
        self.by_address.retain(|address, usage| {
            usage.leases > 0 || usage.debt(now, Self::quota(self.cache, *address)) > 0.0
        });
        self.leases.iter().filter(|(_, (_, until))| *until <= now).map(|(key, _)| *key).collect()
    }

    /// Whether an address holds a lease on a title. A cache speaks for many, so it never counts.
    pub(crate) fn is_watching(&self, address: IpAddr, title: TitleId) -> bool {
        self.cache != Some(address) && self.watching.contains_key(&(address, title))
    }

    pub(crate) fn viewers(&self, title: TitleId) -> usize {
        self.by_title.get(&title).copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const TITLE: TitleId = TitleId([1; 16]);

    fn at(seconds: u64) -> Moment {
        Moment::ZERO + Duration::from_secs(seconds)
    }

    fn host(number: u32) -> IpAddr {
        std::net::Ipv4Addr::from_bits(number).into()
    }

    #[test]
    fn a_viewer_that_vanishes_leaves_nothing_behind() {
        let mut book = LeaseBook::default();
        for (now, lease) in [(0, 1), (0, 2), (10, 2)] {
            book.renew(at(now), host(lease), TITLE, LeaseId(lease.into())).unwrap();
        }
        assert_eq!((book.expired(at(15)), book.viewers(TITLE)), (vec![(TITLE, LeaseId(1))], 2));
        book.expired(at(25)).into_iter().for_each(|(title, lease)| assert!(book.end(title, lease)));
        assert!(
            book.expired(at(26)).is_empty()
                && book.by_address.is_empty()
                && book.by_title.is_empty()
                && book.watching.is_empty()
        );
    }

    #[test]
    fn one_address_is_capped_in_rate_and_in_number_and_harms_no_other() {
        let mut book = LeaseBook::default();
        let mut take =
            |now, address, lease| book.renew(at(now), host(address), TITLE, LeaseId(lease));
        assert_eq!(
            (0..1000).map(|lease| take(0, 1, lease)).position(|it| it == Err(Refusal::TooOften)),
            Some(200)
        );
        assert_eq!(take(0, 1, 0), Ok(()), "a renewal still passes");
        assert_eq!(
            (200..1000).map(|lease| take(9, 1, lease)).position(|it| it == Err(Refusal::TooMany)),
            Some(56)
        );
        assert_eq!(take(9, 2, 5000), Ok(()));
    }

    #[test]
    fn a_cache_is_held_only_to_the_overall_cap() {
        let mut book = LeaseBook::new(Some(host(1)));
        let taken = (0..30_000)
            .take_while(|n| book.renew(at(n / 1000), host(1), TITLE, LeaseId(*n)).is_ok());
        assert_eq!(taken.count(), ALL.leases);
    }
}
