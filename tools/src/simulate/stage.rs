//! The sender's real core, with what its driver would do for leases.

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_sender::schedule::{Scheduler, Search, TitleKey};
use fuzzycast_sender::scheme::TitlePlan;

use super::guest::Transmission;
use crate::meter::Meter;

struct Title {
    /// While it is on the air. One that needs leases sleeps without them.
    key: Option<TitleKey>,
    leases: usize,
    /// For the frame in progress on each channel: when its first packet left, and its bytes so far.
    started: [(Moment, u64); Channel::COUNT as usize],
}

pub(super) struct Stage<'a> {
    plans: &'a [TitlePlan],
    scheduler: Scheduler,
    titles: Vec<Title>,
    pub(super) meter: Meter,
}

impl<'a> Stage<'a> {
    pub(super) fn new(plans: &'a [TitlePlan]) -> Self {
        let mut scheduler =
            Scheduler::new(Moment::ZERO, PacketSize::FULL, BitRate::UNLIMITED, Search::default());
        let title = |plan: &TitlePlan| Title {
            key: (!plan.options().needs_leases())
                .then(|| scheduler.add_title(Moment::ZERO, plan.clone())),
            leases: 0,
            started: [(Moment::ZERO, 0); Channel::COUNT as usize],
        };
        Self {
            titles: plans.iter().map(title).collect(),
            plans,
            scheduler,
            meter: Meter::default(),
        }
    }

    pub(super) fn next_wake(&self) -> Moment {
        self.scheduler.next_wake()
    }

    /// The next frame whose last packet leaves now.
    #[inline]
    pub(super) fn poll_transmission(
        &mut self,
        now: Moment,
    ) -> Option<(PortionIndex, Transmission)> {
        loop {
            let burst = self.scheduler.poll_burst(now)?;
            self.meter.add_wire_bytes(burst.wire_bytes);
            self.meter.add_frame_bytes(now, burst.payload_bytes);
            let place = self
                .titles
                .iter()
                .position(|title| title.key == Some(burst.title))
                .expect("it is on the air");
            let (started, bytes) = &mut self.titles[place].started[burst.channel.as_usize()];
            if burst.packets.start == 0 {
                (*started, *bytes) = (now, 0);
            }
            *bytes += burst.payload_bytes;
            if burst.last {
                let (plan, frame) = (&self.plans[place], burst.frame);
                let packets = PacketSize::FULL.count(plan.timeline().layout().record_len(frame));
                let sent = Transmission {
                    frame,
                    channel: burst.channel,
                    bytes: *bytes,
                    packets,
                    stripe: plan.stripe(frame),
                    started: *started,
                };
                return Some((PortionIndex(place as u8), sent));
            }
        }
    }

    pub(super) fn renew(
        &mut self,
        now: Moment,
        portion: PortionIndex,
        lease: LeaseId,
        renewal: Renewal,
        is_new: bool,
    ) -> Directions {
        let title = &mut self.titles[portion.as_usize()];
        title.leases += usize::from(is_new);
        let key = *title.key.get_or_insert_with(|| {
            self.scheduler.add_title(now, self.plans[portion.as_usize()].clone())
        });
        self.scheduler.handle_renewal(now, key, lease, renewal)
    }

    pub(super) fn end_lease(&mut self, now: Moment, portion: PortionIndex, lease: LeaseId) {
        let title = &mut self.titles[portion.as_usize()];
        let Some(key) = title.key else { return };
        self.scheduler.handle_lease_end(now, key, lease);
        title.leases -= 1;
        if title.leases == 0 {
            self.scheduler.remove_title(key);
            title.key = None;
        }
    }
}
