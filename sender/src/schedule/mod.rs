//! The scheduler: connects each title's policy to the shared calendar and pacer. It does no I/O and reads no clock.

#[cfg(test)]
pub(crate) mod tests;

use std::time::Duration;

use fuzzycast_common::lease::{Directions, LeaseId, Renewal, Terms};
use fuzzycast_common::title::{FrameIndex, PacketSize};
use fuzzycast_common::units::{BitRate, Moment, Speed};

use crate::calendar::{Booking, Calendar, LastSent, Slot, TitleLoad};
pub use crate::calendar::{Fit, Scan, Search, TitleKey};
pub use crate::pacer::Burst;
use crate::pacer::{Pacer, QueueKey, QueuedFrame};
use crate::policy::{Booker, LeaseUpdate, Policy};
use crate::scheme::TitlePlan;

/// The pacer's share of the guard: a frame's deadline is this long after the start of the latest slot of its window.
const PACING: Duration = Duration::from_millis(200);

/// While a pacing queue is this far past a deadline, frames that were booked on request are dropped, and their viewers
/// fetch them. Periodic frames need no such limit, since each is booked again only when it has been sent.
const MAX_BACKLOG: Duration = Duration::from_secs(1);

/// A rate cap must be at least this multiple of the mean rate, to allow for moved frames and busy seconds.
pub(crate) const RATE_MARGIN: f64 = 1.05;

/// The most titles to plan a broadcast for. The default range of groups has room for about this many.
pub const MAX_TITLES: usize = 8000;

struct ScheduledTitle {
    plan: TitlePlan,
    policy: Box<dyn Policy>,
    load: TitleLoad,
}

/// Schedules and paces a library.
///
/// Add titles at any time. Call [`Self::poll_burst`] until it gives `None`, send those bursts, and
/// call it again at [`Self::next_wake`].
pub struct Scheduler {
    calendar: Calendar,
    /// The socket thread tunes the pacer, and tells it when bursts have left.
    pub(crate) pacer: Pacer,
    /// Indexed by [`TitleKey`], with `None` for a free key. The last entry is never `None`.
    titles: Vec<Option<ScheduledTitle>>,
    /// The frames dropped for [`MAX_BACKLOG`] since the last [`Self::take_shed`].
    shed: u64,
}

impl Scheduler {
    /// An empty schedule whose bursts, headers included, stay within `max_rate`.
    pub fn new(now: Moment, packet_size: PacketSize, max_rate: BitRate, search: Search) -> Self {
        let calendar = Calendar::new(Slot::at(now), search);
        Self { calendar, pacer: Pacer::new(packet_size, max_rate), titles: Vec::new(), shed: 0 }
    }

    /// Starts transmitting a title. Every viewer who joins from `now` on gets each frame by its deadline.
    ///
    /// # Panics
    /// If 65,536 titles are active already.
    pub fn add_title(&mut self, now: Moment, plan: TitlePlan) -> TitleKey {
        self.resume_title(now, plan, None)
    }

    /// As [`Self::add_title`]. Given when each frame was last sent, it also serves viewers who joined before a restart.
    pub(crate) fn resume_title(
        &mut self,
        now: Moment,
        plan: TitlePlan,
        history: Option<&[LastSent]>,
    ) -> TitleKey {
        if self.titles.is_empty() {
            self.calendar.skip_to(Slot::at(now));
        }
        let free = self.titles.iter().position(Option::is_none).unwrap_or(self.titles.len());
        let key = TitleKey(free.try_into().expect("the library's size is limited"));
        self.titles.resize_with(self.titles.len().max(free + 1), || None);
        let load = TitleLoad::new(key, plan.timeline().layout().frame_bytes());
        self.titles[free] = Some(ScheduledTitle { policy: plan.policy(), plan, load });
        self.with_policy(key, |policy, booker| policy.start(Slot::at(now), history, booker));
        key
    }

    /// Stops transmitting a title at once. Other titles keep their bookings.
    pub fn remove_title(&mut self, key: TitleKey) {
        self.with_policy(key, |policy, booker| policy.stop(booker));
        self.calendar.cancel(&active(&mut self.titles, key).load);
        self.pacer.remove(key);
        self.titles[key.as_usize()] = None;
        while self.titles.pop_if(|title| title.is_none()).is_some() {}
    }

    /// A viewer who plays at 1x has taken or renewed a lease on a title.
    pub fn handle_lease(
        &mut self,
        now: Moment,
        key: TitleKey,
        lease: LeaseId,
        terms: Terms,
    ) -> Directions {
        self.handle_renewal(now, key, lease, Renewal::new(terms, Speed::NORMAL))
    }

    /// As [`Self::handle_lease`], for a viewer who plays at any speed.
    pub fn handle_renewal(
        &mut self,
        now: Moment,
        key: TitleKey,
        lease: LeaseId,
        renewal: Renewal,
    ) -> Directions {
        let update = LeaseUpdate { now, id: lease, renewal };
        self.with_policy(key, |policy, booker| policy.handle_lease(update, booker))
    }

    /// Each of a title's layers' present rate on the wire. Empty if viewers can work the rates out from the catalogue.
    pub fn layer_bps(&mut self, key: TitleKey) -> Vec<u64> {
        let rates = active(&mut self.titles, key).policy.layer_rates();
        rates.into_iter().map(|rate| rate.bps() as u64).collect()
    }

    /// A viewer has released a lease, or the lease has expired.
    pub fn handle_lease_end(&mut self, now: Moment, key: TitleKey, lease: LeaseId) {
        self.with_policy(key, |policy, _| policy.handle_lease_end(now, lease));
    }

    /// Calls `event` with a title's policy and a [`Booker`] for that title.
    fn with_policy<T>(
        &mut self,
        key: TitleKey,
        event: impl FnOnce(&mut dyn Policy, &mut Booker<'_>) -> T,
    ) -> T {
        let ScheduledTitle { plan, policy, load } = active(&mut self.titles, key);
        let Self { calendar, pacer, .. } = self;
        event(&mut **policy, &mut Booker { fec: &plan.fec, load, calendar, pacer })
    }

    /// The next packets to send, if it is time.
    pub fn poll_burst(&mut self, now: Moment) -> Option<Burst> {
        let slot = Slot::at(now);
        if self.calendar.next <= slot && !self.titles.is_empty() {
            while self.calendar.next <= slot {
                self.release_slot();
            }
            for key in (0..self.titles.len() as u16).map(TitleKey) {
                if self.titles[key.as_usize()].is_some() {
                    self.with_policy(key, |policy, booker| policy.handle_slot(slot, booker));
                }
            }
            self.pacer.replan(now);
        }
        let burst = self.pacer.poll_burst(now)?;
        if burst.packets.start == 0 {
            self.with_policy(burst.title, |it, booker| it.handle_sent(slot, &burst, booker));
        }
        Some(burst)
    }

    /// Moves the bookings of the calendar's next slot into the pacer.
    fn release_slot(&mut self) {
        let slot = self.calendar.next;
        for Booking { title, slack, destination, frame } in self.calendar.release() {
            let ScheduledTitle { plan, policy, load } = active(&mut self.titles, title);
            load.clear(slot);
            let channel = destination.channel();
            let queue = if policy.paces_layers_apart() {
                self.pacer.layer_queue(title, channel)
            } else if destination.is_stream() {
                QueueKey::channel(title, channel)
            } else {
                QueueKey::shared(title)
            };
            if policy.is_on_request() && self.pacer.due(queue) + MAX_BACKLOG < slot.start() {
                self.shed += 1;
            } else if destination.is_stream() || policy.confirms(slot, frame) {
                let due = (slot + slack.into()).start() + PACING;
                let queued = QueuedFrame::new(&plan.fec, frame, channel, slot.start(), due);
                self.pacer.push(queue, queued);
            }
        }
    }

    /// When [`Self::poll_burst`] may next return a burst.
    pub fn next_wake(&self) -> Moment {
        let wake = self.pacer.next_wake().min(self.calendar.next.start());
        if self.titles.is_empty() { Moment::NEVER } else { wake }
    }

    /// The frames that are booked before `until`, so that they can be read from disk ahead. Each booking is given once.
    pub(crate) fn poll_upcoming(
        &mut self,
        until: Moment,
    ) -> impl Iterator<Item = (TitleKey, FrameIndex)> {
        self.calendar.poll_upcoming(Slot::at(until)).map(|booking| (booking.title, booking.frame))
    }

    /// How many requested frames were dropped since the last call, because the rate cap or the machine was too slow.
    pub(crate) fn take_shed(&mut self) -> u64 {
        std::mem::take(&mut self.shed)
    }
}

fn active(titles: &mut [Option<ScheduledTitle>], key: TitleKey) -> &mut ScheduledTitle {
    titles[key.as_usize()].as_mut().expect("a title's bookings and frames are removed with it")
}
