//! The sender's real core, with what its driver would do for leases.

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{LeaseId, Renewal};
use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::PacketSize;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_receiver::viewer::LeaseAnswer;
use fuzzycast_sender::admission::{Admission, SAMPLE, TitleCost, renew_in_time, unicast_rate};
use fuzzycast_sender::schedule::{Scheduler, Search, TitleKey};
use fuzzycast_sender::scheme::TitlePlan;

use super::guest::Transmission;
use crate::meter::Meter;

struct Title {
    cost: TitleCost,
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
    max_rate: BitRate,
    admission: Admission<usize>,
    /// The multicast rate as last measured, when that was, and the bytes on the wire since.
    multicast: BitRate,
    sampled: Moment,
    wire_bytes: u64,
    pub(super) meter: Meter,
}

impl<'a> Stage<'a> {
    pub(super) fn new(plans: &'a [TitlePlan], max_rate: BitRate) -> Self {
        let mut scheduler =
            Scheduler::new(Moment::ZERO, PacketSize::FULL, max_rate, Search::default());
        let title = |plan: &TitlePlan| Title {
            key: (!plan.options().needs_leases())
                .then(|| scheduler.add_title(Moment::ZERO, plan.clone())),
            cost: TitleCost::of(plan),
            leases: 0,
            started: [(Moment::ZERO, 0); Channel::COUNT as usize],
        };
        Self {
            titles: plans.iter().map(title).collect(),
            plans,
            scheduler,
            max_rate,
            admission: Admission::new(max_rate),
            multicast: BitRate::ZERO,
            sampled: Moment::ZERO,
            wire_bytes: 0,
            meter: Meter::default(),
        }
    }

    /// Measures the multicast rate, if it is time and there is a cap to keep.
    fn sample(&mut self, now: Moment) {
        if now >= self.sampled + SAMPLE && self.max_rate < BitRate::UNLIMITED {
            self.multicast = BitRate::of(std::mem::take(&mut self.wire_bytes), now - self.sampled);
            self.sampled = now;
            self.admission.handle_sample(now, self.multicast);
        }
    }

    /// What multicast leaves for unicast.
    pub(super) fn unicast_rate(&mut self, now: Moment) -> BitRate {
        self.sample(now);
        unicast_rate(self.max_rate, self.multicast)
    }

    pub(super) fn next_wake(&self) -> Moment {
        self.scheduler.next_wake()
    }

    /// The next burst that leaves now.
    #[inline]
    pub(super) fn poll_burst(&mut self, now: Moment) -> Option<(PortionIndex, Transmission)> {
        let burst = self.scheduler.poll_burst(now)?;
        self.wire_bytes += burst.wire_bytes;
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
        let (plan, frame) = (&self.plans[place], burst.frame);
        let sent = Transmission {
            bytes: *bytes,
            packets: PacketSize::FULL.count(plan.timeline().layout().record_len(frame)),
            stripe: plan.stripe(frame),
            started: *started,
            burst,
        };
        Some((PortionIndex(place as u8), sent))
    }

    pub(super) fn renew(
        &mut self,
        now: Moment,
        portion: PortionIndex,
        lease: LeaseId,
        mut renewal: Renewal,
        is_new: bool,
    ) -> LeaseAnswer {
        self.sample(now);
        let title = &mut self.titles[portion.as_usize()];
        let name = (portion.as_usize(), lease);
        let Ok(mut advice) =
            self.admission.handle_renewal(now, name, &mut renewal, title.cost, BitRate::ZERO)
        else {
            return LeaseAnswer::Refused;
        };
        title.leases += usize::from(is_new);
        let key = *title.key.get_or_insert_with(|| {
            self.scheduler.add_title(now, self.plans[portion.as_usize()].clone())
        });
        let directions = self.scheduler.handle_renewal(now, key, lease, renewal.clone());
        advice.layer_bps = self.scheduler.layer_bps(key);
        LeaseAnswer::Granted(renew_in_time(&renewal, directions), advice)
    }

    pub(super) fn end_lease(&mut self, now: Moment, portion: PortionIndex, lease: LeaseId) {
        let title = &mut self.titles[portion.as_usize()];
        let Some(key) = title.key else { return };
        self.scheduler.handle_lease_end(now, key, lease);
        self.admission.handle_end((portion.as_usize(), lease));
        title.leases -= 1;
        if title.leases == 0 {
            self.scheduler.remove_title(key);
            title.key = None;
        }
    }
}
