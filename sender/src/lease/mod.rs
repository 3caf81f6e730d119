//! Leases: wakes a title for its first viewer, passes viewers' terms to the scheduler, and puts the
//! title to sleep after its last.

mod book;

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use book::LeaseBook;
pub(crate) use book::Refusal;
use crossbeam_channel::bounded;
use fuzzycast_common::lease::{Grant, LeaseId, Renewal, Reply};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{Clock, Moment};
use parking_lot::Mutex;

use crate::admission::renew_in_time;
use crate::lineup::Lineup;
use crate::rate_control::RateController;
use crate::title::Title;
use crate::transmit::Command;

const SWEEP_EVERY: Duration = Duration::from_millis(500);

/// Its lock is taken before the lineup's and the governor's, and none is held while a disk is read.
pub(crate) struct Leases {
    clock: Clock,
    book: Mutex<LeaseBook>,
    lineup: Arc<Mutex<Lineup>>,
    rate_controller: Arc<RateController>,
}

impl Leases {
    /// Starts the thread that ends leases as they run out. It stops when the result is dropped.
    pub(crate) fn start(
        lineup: Arc<Mutex<Lineup>>,
        rate_controller: Arc<RateController>,
        cache: Option<IpAddr>,
    ) -> io::Result<Arc<Self>> {
        let leases = Arc::new(Self {
            clock: Clock::start(),
            book: Mutex::new(LeaseBook::new(cache)),
            lineup,
            rate_controller,
        });
        let weak: Weak<Self> = Arc::downgrade(&leases);
        thread::Builder::new().name("leases".into()).spawn(move || {
            while weak.upgrade().map(|leases| leases.sweep()).is_some() {
                thread::sleep(SWEEP_EVERY);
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
            // A receiver of the first release does not say whether it is watching already.
            if renewal.continues.is_none()
                && (title.listing.is_subtitles() || book.is_watching(from, id))
            {
                renewal.continues = Some(true);
            }
            book.renew(self.clock.now(), from, id, lease)?;
            let standing = self.lineup.lock().wire_rate();
            let verdict =
                self.rate_controller.admit((id, lease), &mut renewal, title.cost, standing);
            verdict.inspect_err(|_| _ = book.end(id, lease))?
        };
        let awake = self.lineup.lock().is_awake(id);
        let plan = if awake { None } else { Some(title.plan()?) };
        let (reply, answer) = bounded(1);
        let groups = {
            let (book, mut lineup) = (self.book.lock(), self.lineup.lock());
            // If the lease was given up meanwhile, nothing would put the title to sleep again.
            let groups = lineup.wake(title, plan.filter(|_| book.viewers(id) > 0))?;
            lineup.transmit.command(Command::Lease(id, lease, renewal.clone(), reply))?;
            groups
        };
        let (directions, layer_bps) = answer.recv().context("the title has left the air")?;
        let directions = renew_in_time(&renewal, directions);
        let grant = Grant { first_group: groups.first(), group_count: groups.count(), directions };
        advice.layer_bps = layer_bps;
        Ok(Reply::new(grant, advice))
    }

    pub(crate) fn end(&self, title: TitleId, lease: LeaseId) {
        self.end_in(&mut self.book.lock(), title, lease);
    }

    fn end_in(&self, book: &mut LeaseBook, title: TitleId, lease: LeaseId) {
        if book.end(title, lease) {
            self.rate_controller.end_lease((title, lease));
            let mut lineup = self.lineup.lock();
            // Both fail only if the socket thread has stopped, which ends the sender.
            let _ = lineup.transmit.command(Command::EndLease(title, lease));
            if book.viewers(title) == 0 {
                let _ = lineup.sleep(title);
            }
        }
    }

    fn sweep(&self) {
        end_expired(&self.book, self.clock.now(), |book, title, lease| {
            self.end_in(book, title, lease)
        });
    }
}

/// The book stays locked, so that no lease is renewed between being found and being ended.
fn end_expired(
    book: &Mutex<LeaseBook>,
    now: Moment,
    mut end: impl FnMut(&mut LeaseBook, TitleId, LeaseId),
) {
    let mut book = book.lock();
    for (title, lease) in book.expired(now) {
        end(&mut book, title, lease);
    }
}

#[cfg(test)]
mod tests {
    use fuzzycast_common::lease::LEASE_TIME;

    use super::*;

    #[test]
    fn a_lease_that_is_renewed_during_the_sweep_stands() {
        let (book, title) = (Mutex::new(LeaseBook::default()), TitleId([1; 16]));
        let renew_both = |now| {
            let mut book = book.lock();
            for lease in [1, 2] {
                book.renew(now, [10, 0, 0, 1].into(), title, LeaseId(lease)).unwrap();
            }
        };
        renew_both(Moment::ZERO);
        let now = Moment::ZERO + LEASE_TIME;
        thread::scope(|scope| {
            let mut renewal = None;
            end_expired(&book, now, |book, title, lease| {
                renewal.get_or_insert_with(|| scope.spawn(|| renew_both(now)));
                // If the sweep let go of the lock after this, the thread that waits for it would get it.
                thread::sleep(Duration::from_millis(20));
                book.end(title, lease);
            });
        });
        assert_eq!(book.lock().viewers(title), 2);
    }
}
