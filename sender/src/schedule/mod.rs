//! The sender's core: what to send when. It does no I/O and reads no clock.

mod bucket;
mod calendar;
mod pacer;
mod search;
mod slot;
#[cfg(test)]
mod tests;

use std::time::Duration;

use calendar::{Calendar, TitleLoad};
use fuzzycast_common::title::{FrameIndex, PacketSize};
use fuzzycast_common::units::{BitRate, Moment};
pub use pacer::Burst;
use pacer::{Job, Pacer};
pub(crate) use search::Window;
pub use search::{Fit, Scan, Search};
pub(crate) use slot::Slot;

use crate::scheme::{Policy, TitlePlan};

/// The part of every wait that is kept for pacing, joining, the network and checking.
pub(crate) const GUARD: Duration = Duration::from_millis(300);
/// The pacer's share of the guard: a frame is out this long after its latest slot begins.
const PACING: Duration = Duration::from_millis(200);

/// A rate cap must leave this much over the mean, for frames that move and seconds that are busy.
pub(crate) const RATE_MARGIN: f64 = 1.05;

/// Names a title within one [`Scheduler`]. A key is used again once its title is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TitleKey(u16);

impl TitleKey {
    /// As an index into a per-title table. Keys count up from zero.
    pub const fn as_usize(self) -> usize {
        self.0 as usize
    }
}

/// The size of a library, which keeps every [`TitleKey`] and the catalogue in range.
pub(crate) const MAX_TITLES: usize = 8000;

/// What a [`Policy`] may do to the calendar.
pub(crate) struct Booker<'a> {
    calendar: &'a mut Calendar,
    load: &'a mut TitleLoad,
}

impl Booker<'_> {
    /// Books one transmission of a frame.
    pub(crate) fn book(&mut self, frame: FrameIndex, window: Window) {
        self.calendar.book(self.load, frame, window);
    }
}

struct Title {
    plan: TitlePlan,
    policy: Box<dyn Policy>,
    load: TitleLoad,
}

/// Schedules and paces a library.
///
/// Add titles at any time. Call [`Self::poll_burst`] until it gives `None`, send those bursts, and
/// call it again at [`Self::next_wake`].
pub struct Scheduler {
    packet_size: PacketSize,
    calendar: Calendar,
    pacer: Pacer,
    titles: Vec<Option<Title>>,
}

impl Scheduler {
    /// An empty schedule whose bursts, headers included, stay within `max_rate`.
    pub fn new(now: Moment, packet_size: PacketSize, max_rate: BitRate, search: Search) -> Self {
        let calendar = Calendar::new(Slot::at(now), search);
        Self { packet_size, calendar, pacer: Pacer::new(packet_size, max_rate), titles: Vec::new() }
    }

    /// Puts a title on the air. Its promise holds for every viewer who joins from `now` on.
    ///
    /// # Panics
    /// With 65,536 titles on the air already.
    pub fn add_title(&mut self, now: Moment, plan: TitlePlan) -> TitleKey {
        let free = self.titles.iter().position(Option::is_none).unwrap_or(self.titles.len());
        let key = TitleKey(free.try_into().expect("the library's size is limited"));
        self.titles.resize_with(self.titles.len().max(free + 1), || None);

        let frame_bytes = plan.timeline().layout().frame_bytes();
        let frames_a_slot = plan.standing_rate().bytes_in(Slot::LENGTH) as f64 / frame_bytes as f64;
        let mut load = TitleLoad::new(key, frame_bytes, frames_a_slot);
        self.pacer.reset_lane(key, plan.wire_rate(self.packet_size));
        self.allot(&plan, 1.0);
        let mut policy = plan.policy();
        policy.start(Slot::at(now), &mut Booker { calendar: &mut self.calendar, load: &mut load });
        self.titles[free] = Some(Title { plan, policy, load });
        key
    }

    /// Takes a title off the air at once. The others keep their bookings.
    pub fn remove_title(&mut self, key: TitleKey) {
        if let Some(title) = self.titles[key.as_usize()].take() {
            self.calendar.cancel(&title.load);
            self.allot(&title.plan, -1.0);
            self.pacer.reset_lane(key, BitRate::ZERO);
        }
    }

    fn allot(&mut self, plan: &TitlePlan, sign: f64) {
        let bytes = sign * plan.timeline().layout().frame_bytes() as f64;
        self.calendar.allot(plan.standing_periods().map(|period| (period, bytes)));
    }

    /// The next packets to send, if it is time.
    pub fn poll_burst(&mut self, now: Moment) -> Option<Burst> {
        let slot = Slot::at(now);
        if self.calendar.next() <= slot {
            while self.calendar.next() <= slot {
                self.release_slot();
            }
            self.pacer.replan(now);
        }
        let burst = self.pacer.poll_burst(now)?;
        if burst.packets.start == 0 {
            let Title { policy, load, .. } = on_air(&mut self.titles, burst.title);
            policy.handle_sent(
                slot,
                burst.frame,
                &mut Booker { calendar: &mut self.calendar, load },
            );
        }
        Some(burst)
    }

    fn release_slot(&mut self) {
        let slot = self.calendar.next();
        for booking in self.calendar.release() {
            let Title { plan, load, .. } = on_air(&mut self.titles, booking.title);
            load.clear(slot);
            let (frame, timeline) = (booking.frame, plan.timeline());
            let job = Job {
                frame,
                layer: plan.layers().of(timeline.play_time(frame)),
                record_len: timeline.layout().record_len(frame),
                booked: slot.start(),
                due: (slot + booking.slack.into()).start() + PACING,
            };
            self.pacer.push(booking.title, job);
        }
    }

    /// When [`Self::poll_burst`] may next have something.
    pub fn next_wake(&self) -> Moment {
        self.pacer.next_wake().min(self.calendar.next().start())
    }

    /// The frames booked so far for a span of time, so that a disk can have them ready.
    pub(crate) fn upcoming(
        &self,
        from: Moment,
        to: Moment,
    ) -> impl Iterator<Item = (TitleKey, FrameIndex)> {
        let slots = (Slot::at(from).0..Slot::at(to).0).map(Slot);
        slots
            .flat_map(|slot| self.calendar.peek(slot))
            .map(|booking| (booking.title, booking.frame))
    }
}

fn on_air(titles: &mut [Option<Title>], key: TitleKey) -> &mut Title {
    titles[key.as_usize()].as_mut().expect("a title's bookings and jobs go when it does")
}
