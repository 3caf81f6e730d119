//! The sender's core: what to send when. It does no I/O and reads no clock.

#[cfg(test)]
mod tests;

use std::time::Duration;

use fuzzycast_common::lease::{Directions, LeaseId, Renewal, Terms};
use fuzzycast_common::title::{FrameIndex, PacketSize};
use fuzzycast_common::units::{BitRate, Moment, Speed};

use crate::calendar::{Calendar, LastSent, Slot, TitleLoad};
pub use crate::calendar::{Fit, Scan, Search, TitleKey};
pub use crate::pacer::Burst;
use crate::pacer::{Job, Pacer, QueueKey};
use crate::policy::{Booker, Policy};
use crate::scheme::TitlePlan;

/// The pacer's share of the guard: a frame is out this long after its latest slot begins.
const PACING: Duration = Duration::from_millis(200);

/// A lane that is this far behind takes no more frames that were booked on request. Their viewers
/// will fetch them, and requests, unlike a broadcast's frames, do not wait for the last to be sent.
const MAX_BACKLOG: Duration = Duration::from_secs(1);

/// A rate cap must leave this much over the mean, for frames that move and seconds that are busy.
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
    pacer: Pacer,
    /// The last is never `None`.
    titles: Vec<Option<ScheduledTitle>>,
    shed: u64,
}

impl Scheduler {
    /// An empty schedule whose bursts, headers included, stay within `max_rate`.
    pub fn new(now: Moment, packet_size: PacketSize, max_rate: BitRate, search: Search) -> Self {
        let calendar = Calendar::new(Slot::at(now), search);
        Self { calendar, pacer: Pacer::new(packet_size, max_rate), titles: Vec::new(), shed: 0 }
    }

    /// Puts a title on the air. Its promise holds for every viewer who joins from `now` on.
    ///
    /// # Panics
    /// With 65,536 titles on the air already.
    pub fn add_title(&mut self, now: Moment, plan: TitlePlan) -> TitleKey {
        self.resume_title(now, plan, None)
    }

    /// The same, and with a history of each frame it keeps an earlier run's promises too.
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
        self.tell(key, |policy, calendar| policy.start(Slot::at(now), history, calendar));
        key
    }

    /// Takes a title off the air at once. The others keep their bookings.
    pub fn remove_title(&mut self, key: TitleKey) {
        self.tell(key, |policy, calendar| policy.stop(calendar));
        self.calendar.cancel(&on_air(&mut self.titles, key).load);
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

    /// The same at any speed.
    pub fn handle_renewal(
        &mut self,
        now: Moment,
        key: TitleKey,
        lease: LeaseId,
        renewal: Renewal,
    ) -> Directions {
        self.tell(key, |policy, calendar| policy.handle_lease(now, lease, renewal, calendar))
    }

    /// What each of a title's layers carries at present, in bits a second on the wire. It is empty if
    /// viewers can tell from the catalogue.
    pub fn layer_bps(&mut self, key: TitleKey) -> Vec<u64> {
        let rates = on_air(&mut self.titles, key).policy.layer_rates();
        rates.into_iter().map(|rate| rate.bps() as u64).collect()
    }

    /// A viewer has given a lease up, or let it run out.
    pub fn handle_lease_end(&mut self, now: Moment, key: TitleKey, lease: LeaseId) {
        self.tell(key, |policy, _| policy.handle_lease_end(now, lease));
    }

    fn tell<T>(
        &mut self,
        key: TitleKey,
        event: impl FnOnce(&mut dyn Policy, &mut Booker<'_>) -> T,
    ) -> T {
        let ScheduledTitle { plan, policy, load } = on_air(&mut self.titles, key);
        event(
            &mut **policy,
            &mut Booker {
                key,
                fec: plan.fec(),
                layers: plan.layers(),
                load,
                calendar: &mut self.calendar,
                pacer: &mut self.pacer,
            },
        )
    }

    /// The next packets to send, if it is time.
    pub fn poll_burst(&mut self, now: Moment) -> Option<Burst> {
        let slot = Slot::at(now);
        if self.calendar.next() <= slot && !self.titles.is_empty() {
            while self.calendar.next() <= slot {
                self.release_slot();
            }
            for key in (0..self.titles.len() as u16).map(TitleKey) {
                if self.titles[key.as_usize()].is_some() {
                    self.tell(key, |policy, calendar| policy.handle_slot(slot, calendar));
                }
            }
            self.pacer.replan(now);
        }
        let burst = self.pacer.poll_burst(now)?;
        if burst.packets.start == 0 {
            self.tell(burst.title, |policy, calendar| {
                policy.handle_sent(slot, burst.frame, burst.channel, calendar)
            });
        }
        Some(burst)
    }

    /// The bursts that were polled for last have been handed to the network.
    pub(crate) fn handle_departure(&mut self, now: Moment) {
        self.pacer.handle_departure(now);
    }

    fn release_slot(&mut self) {
        let slot = self.calendar.next();
        for booking in self.calendar.release() {
            let ScheduledTitle { plan, policy, load } = on_air(&mut self.titles, booking.title);
            load.clear(slot);
            let lane = match policy.paces_layers_apart() {
                true => self.pacer.layer_lane(booking.title, booking.route.channel()),
                false => QueueKey::of(booking.title, booking.route),
            };
            let shed = policy.is_on_request() && self.pacer.due(lane) + MAX_BACKLOG < slot.start();
            self.shed += u64::from(shed);
            if !shed && (booking.route.is_stream() || policy.confirms(slot, booking.frame)) {
                let due = (slot + booking.slack.into()).start() + PACING;
                let job =
                    Job::new(plan.fec(), booking.frame, booking.route.channel(), slot.start(), due);
                self.pacer.push(lane, job);
            }
        }
    }

    /// When [`Self::poll_burst`] may next have something.
    pub fn next_wake(&self) -> Moment {
        if self.titles.is_empty() {
            Moment::NEVER
        } else {
            self.pacer.next_wake().min(self.calendar.next().start())
        }
    }

    /// How long after [`Self::next_wake`] a driver may sleep on, so that bursts gather. Waking up
    /// costs more CPU than sending one.
    pub(crate) fn patience(&self) -> Duration {
        self.pacer.patience()
    }

    /// Keeps all that gathers within the burst limit, however fast the broadcast is.
    pub(crate) fn keep_bursts_short(&mut self) {
        self.pacer.short_bursts = true;
    }

    /// The frames that are booked before `until`, so that a disk can have them ready. Each booking
    /// is given once.
    pub(crate) fn poll_upcoming(
        &mut self,
        until: Moment,
    ) -> impl Iterator<Item = (TitleKey, FrameIndex)> {
        self.calendar.foresee(Slot::at(until)).map(|booking| (booking.title, booking.frame))
    }

    /// How many requested frames have been dropped since the last call, because the rate cap or the
    /// machine was too slow for them.
    pub(crate) fn take_shed(&mut self) -> u64 {
        std::mem::take(&mut self.shed)
    }
}

fn on_air(titles: &mut [Option<ScheduledTitle>], key: TitleKey) -> &mut ScheduledTitle {
    titles[key.as_usize()].as_mut().expect("a title's bookings and jobs go when it does")
}
