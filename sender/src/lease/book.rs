//! The table of leases: which address holds each, when it expires, and the quotas that limit abuse. No I/O.

use std::collections::HashMap;
use std::net::IpAddr;

use fuzzycast_common::lease::{LEASE_TIME, LeaseId};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::Moment;

use crate::admission::MAX_LEASES;

/// A lease id is unique only within its title.
pub(crate) type LeaseKey = (TitleId, LeaseId);

/// Limits on the leases held at once, and on the mean rate of requests.
#[derive(Clone, Copy, Debug)]
struct Quota {
    leases: usize,
    renewals_per_s: f64,
}

/// Generous, since one address may be a gateway for a whole building.
const PER_ADDRESS: Quota = Quota { leases: 256, renewals_per_s: 500.0 };
const OVERALL: Quota = Quota { leases: MAX_LEASES, renewals_per_s: 25_000.0 };
/// A new lease counts as this many renewals, since it may activate a title.
const NEW_LEASE_COST: f64 = 10.0;

/// Which limit of a quota a request would exceed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum OverQuota {
    #[error("there are too many leases")]
    TooMany,
    #[error("leases are being asked for too often")]
    TooOften,
}

#[derive(Clone, Copy, Debug, Default)]
struct QuotaUsage {
    leases: usize,
    /// A leaky bucket: its level in renewals at `updated`. It drains at the quota's rate.
    level: f64,
    updated: Moment,
}

impl QuotaUsage {
    fn level_at(&self, now: Moment, quota: Quota) -> f64 {
        (self.level - (now - self.updated).as_secs_f64() * quota.renewals_per_s).max(0.0)
    }

    /// The usage after one more request, for a new lease or for a renewal.
    fn after(self, now: Moment, quota: Quota, is_new: bool) -> Result<Self, OverQuota> {
        let leases = self.leases + usize::from(is_new);
        let level = self.level_at(now, quota) + if is_new { NEW_LEASE_COST } else { 1.0 };
        // The bucket's depth in seconds. New leases overflow it first, so that they cannot crowd out renewals.
        let depth_s = if is_new { 4.0 } else { 5.0 };
        if leases > quota.leases {
            Err(OverQuota::TooMany)
        } else if level > depth_s * quota.renewals_per_s {
            Err(OverQuota::TooOften)
        } else {
            Ok(Self { leases, level, updated: now })
        }
    }
}

/// Decides how long each lease lasts. `Admission` and the scheduler also keep an entry for each lease, with its cost
/// and its schedule, since the simulator runs them without this book. Neither expires a lease by itself.
#[derive(Debug, Default)]
pub(crate) struct LeaseBook {
    /// The address of the `--cache` proxy. It forwards many viewers' requests, so only the overall quota limits it.
    cache: Option<IpAddr>,
    /// Each lease's holder and expiry time.
    leases: HashMap<LeaseKey, (IpAddr, Moment)>,
    by_address: HashMap<IpAddr, QuotaUsage>,
    /// Counts of `leases`, so that no request has to scan them all. A count of zero is removed.
    by_title: HashMap<TitleId, usize>,
    by_address_and_title: HashMap<(IpAddr, TitleId), usize>,
    overall: QuotaUsage,
}

impl LeaseBook {
    pub(crate) fn new(cache: Option<IpAddr>) -> Self {
        Self { cache, ..Self::default() }
    }

    fn quota(cache: Option<IpAddr>, address: IpAddr) -> Quota {
        if cache == Some(address) { OVERALL } else { PER_ADDRESS }
    }

    /// Takes or renews a lease. A renewal from another address is charged to the address that took the lease.
    pub(crate) fn renew(
        &mut self,
        now: Moment,
        from: IpAddr,
        (title, lease): LeaseKey,
    ) -> Result<(), OverQuota> {
        let is_new = !self.leases.contains_key(&(title, lease));
        let address = self.leases.get(&(title, lease)).map_or(from, |(holder, _)| *holder);
        let usage = self.by_address.get(&address).copied().unwrap_or_default();
        let usage = usage.after(now, Self::quota(self.cache, address), is_new)?;
        self.overall = self.overall.after(now, OVERALL, is_new)?;
        self.by_address.insert(address, usage);
        self.leases.insert((title, lease), (address, now + LEASE_TIME));
        *self.by_title.entry(title).or_default() += usize::from(is_new);
        *self.by_address_and_title.entry((address, title)).or_default() += usize::from(is_new);
        Ok(())
    }

    /// Ends a lease. Returns false if there was no such lease.
    pub(crate) fn end(&mut self, (title, lease): LeaseKey) -> bool {
        let Some((address, _)) = self.leases.remove(&(title, lease)) else { return false };
        self.overall.leases -= 1;
        self.by_address.entry(address).and_modify(|usage| usage.leases -= 1);
        if let Some(leases @ 2..) = self.by_title.remove(&title) {
            self.by_title.insert(title, leases - 1);
        }
        if let Some(leases @ 2..) = self.by_address_and_title.remove(&(address, title)) {
            self.by_address_and_title.insert((address, title), leases - 1);
        }
        true
    }

    /// The leases that have expired, for the caller to end. Also forgets the addresses that use none of their quota.
    pub(crate) fn expired(&mut self, now: Moment) -> Vec<LeaseKey> {
        self.by_address.retain(|address, usage| {
            usage.leases > 0 || usage.level_at(now, Self::quota(self.cache, *address)) > 0.0
        });
        self.leases.iter().filter(|(_, (_, until))| *until <= now).map(|(key, _)| *key).collect()
    }

    /// Whether an address holds a lease on a title. Always false for the cache, whose leases may be other viewers'.
    pub(crate) fn is_watching(&self, address: IpAddr, title: TitleId) -> bool {
        self.cache != Some(address) && self.by_address_and_title.contains_key(&(address, title))
    }

    pub(crate) fn lease_count(&self, title: TitleId) -> usize {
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
            book.renew(at(now), host(lease), (TITLE, LeaseId(lease.into()))).unwrap();
        }
        assert_eq!(book.expired(at(15)), [(TITLE, LeaseId(1))]);
        assert_eq!(book.lease_count(TITLE), 2);
        assert!(book.expired(at(25)).into_iter().all(|key| book.end(key)));
        assert!(book.expired(at(26)).is_empty() && book.by_address.is_empty());
        assert!(book.by_title.is_empty() && book.by_address_and_title.is_empty());
    }

    #[test]
    fn one_address_is_capped_in_rate_and_in_number_and_harms_no_other() {
        let mut book = LeaseBook::default();
        let mut take = |now, from, lease| book.renew(at(now), host(from), (TITLE, LeaseId(lease)));
        let too_often = (0..1000).find(|lease| take(0, 1, *lease) == Err(OverQuota::TooOften));
        assert_eq!(too_often, Some(200));
        assert_eq!(take(0, 1, 0), Ok(()), "a renewal still passes");
        let too_many = (200..1000).find(|lease| take(9, 1, *lease) == Err(OverQuota::TooMany));
        assert_eq!(too_many, Some(256));
        assert_eq!(take(9, 2, 5000), Ok(()));
    }

    #[test]
    fn a_cache_is_held_only_to_the_overall_cap() {
        let mut book = LeaseBook::new(Some(host(1)));
        let taken = (0..30_000)
            .take_while(|n| book.renew(at(n / 1000), host(1), (TITLE, LeaseId(*n))).is_ok());
        assert_eq!(taken.count(), OVERALL.leases);
    }
}
