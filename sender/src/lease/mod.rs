//! Grants and ends leases. A request passes the quotas and admission, and then goes to the scheduler. A title is
//! activated for its first lease, and deactivated after its last.

mod book;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
pub(crate) use book::OverQuota;
use book::{LeaseBook, LeaseKey};
use crossbeam_channel::bounded;
use fuzzycast_common::lease::{Grant, LeaseId, Renewal, Reply};
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use crate::admission::cap_renewal_time;
use crate::lineup::{Lineup, SenderContext};
use crate::rate_control::RateController;
use crate::title::Title;
use crate::transmit::SocketCommand;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// Lock order: `book` before the lineup and the rate controller. No lock is held while a disk is read.
pub(crate) struct Leases {
    clock: Clock,
    book: Mutex<LeaseBook>,
    lineup: Arc<Mutex<Lineup>>,
    rate_controller: Arc<RateController>,
}

impl Leases {
    /// Starts the `leases` thread, which ends expired leases until the result is dropped.
    pub(crate) fn start(
        SenderContext { network, lineup, stats, .. }: SenderContext,
        rate_controller: Arc<RateController>,
    ) -> io::Result<Arc<Self>> {
        let clock = stats.clock;
        let book = Mutex::new(LeaseBook::new(network.cache.map(|cache| cache.ip())));
        let leases = Arc::new(Self { clock, book, lineup, rate_controller });
        let weak = Arc::downgrade(&leases);
        thread::Builder::new().name("leases".into()).spawn(move || {
            while let Some(leases) = weak.upgrade() {
                sweep(&leases.book, clock.now(), |book, key| leases.end_locked(book, key));
                drop(leases);
                thread::sleep(SWEEP_INTERVAL);
            }
        })?;
        Ok(leases)
    }

    /// Takes or renews a lease.
    pub(crate) fn renew(
        &self,
        from: IpAddr,
        title: &Arc<Title>,
        lease: LeaseId,
        mut renewal: Renewal,
    ) -> anyhow::Result<Reply> {
        let id = title.listing.id;
        let mut advice = {
            let mut book = self.book.lock();
            // A receiver of the first release does not send `continues`, so infer it.
            if renewal.continues.is_none()
                && (title.listing.is_subtitles() || book.is_watching(from, id))
            {
                renewal.continues = Some(true);
            }
            let key = (id, lease);
            book.renew(self.clock.now(), from, key)?;
            let always_on = self.lineup.lock().wire_rate();
            let advice = self.rate_controller.admit_lease(key, &mut renewal, title.cost, always_on);
            advice.inspect_err(|_| _ = book.end(key))?
        };
        // Planning may read the index from disk, so it is done with no lock held.
        let is_active = self.lineup.lock().is_transmitting(id);
        let plan = if is_active { None } else { Some(title.plan()?) };
        let (reply_to, reply) = bounded(1);
        let groups = {
            let book = self.book.lock();
            let mut lineup = self.lineup.lock();
            // If the last lease ended meanwhile, do not activate the title: nothing would deactivate it again.
            let plan = if book.lease_count(id) > 0 { plan } else { None };
            let groups = lineup.activate(title, plan)?;
            lineup.transmit.command(SocketCommand::Renew(id, lease, renewal.clone(), reply_to))?;
            groups
        };
        let (directions, layer_bps) = reply.recv().context("the title is no longer transmitted")?;
        let directions = cap_renewal_time(&renewal, directions);
        let grant = Grant { first_group: groups.first(), group_count: groups.count(), directions };
        advice.layer_bps = layer_bps;
        Ok(Reply::new(grant, advice))
    }

    pub(crate) fn end(&self, key: LeaseKey) {
        self.end_locked(&mut self.book.lock(), key);
    }

    fn end_locked(&self, book: &mut LeaseBook, (title, lease): LeaseKey) {
        if book.end((title, lease)) {
            self.rate_controller.end_lease((title, lease));
            let mut lineup = self.lineup.lock();
            // These two calls fail only if the socket thread has stopped, which ends the sender.
            let _ = lineup.transmit.command(SocketCommand::EndLease(title, lease));
            if book.lease_count(title) == 0 {
                let _ = lineup.deactivate(title);
            }
        }
    }
}

/// Calls `end` for each expired lease. The book stays locked throughout, so that none is renewed just before it ends.
fn sweep(book: &Mutex<LeaseBook>, now: Moment, mut end: impl FnMut(&mut LeaseBook, LeaseKey)) {
    let mut book = book.lock();
    for key in book.expired(now) {
        end(&mut book, key);
    }
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::lease::LEASE_TIME;
    use fuzzycast_common::title::TitleId;

    use super::*;

    #[test]
    fn a_lease_that_is_renewed_during_the_sweep_survives() {
        let book = Mutex::new(LeaseBook::default());
        let title = TitleId([1; 16]);
        let renew_both = |now| {
            let mut book = book.lock();
            for lease in [1, 2] {
                book.renew(now, [10, 0, 0, 1].into(), (title, LeaseId(lease))).unwrap();
            }
        };
        renew_both(Moment::ZERO);
        let now = Moment::ZERO + LEASE_TIME;
        thread::scope(|scope| {
            let mut renewal = None;
            sweep(&book, now, |book, key| {
                renewal.get_or_insert_with(|| scope.spawn(|| renew_both(now)));
                // Let the renewal reach the lock. It would get in if the sweep unlocked between the two leases.
                thread::sleep(Duration::from_millis(20));
                book.end(key);
            });
        });
        assert_eq!(book.lock().lease_count(title), 2);
    }
}
