//! A driver for the sender's real scheduler and admission control, which meters bursts instead of sending them.

use fuzzycast_common::catalogue::Channel;
use fuzzycast_common::lease::{LeaseId, Renewal};
use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::{PacketSize, Stripe};
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_receiver::viewer::LeaseAnswer;
use fuzzycast_sender::admission::{
    Admission, SAMPLE_INTERVAL, TitleCost, cap_renewal_time, unicast_rate,
};
use fuzzycast_sender::schedule::{Burst, Scheduler, Search, TitleKey};
use fuzzycast_sender::scheme::TitlePlan;

use crate::figures::TrafficMeter;

/// A burst that has just left, and the progress of its frame.
pub(super) struct SentBurst {
    pub(super) now: Moment,
    pub(super) burst: Burst,
    pub(super) portion: usize,
    /// When the frame's first packet left, and the payload bytes since then, this burst included.
    pub(super) frame_started: Moment,
    pub(super) frame_bytes: u64,
    /// How many packets the frame's record has, without parity.
    pub(super) record_packets: u8,
    pub(super) stripe: Option<Stripe>,
}

struct SimTitle<'a> {
    plan: &'a TitlePlan,
    cost: TitleCost,
    /// Its key in the scheduler, or `None` while it is idle: it needs leases, and has none.
    key: Option<TitleKey>,
    leases: usize,
    /// For the frame in progress on each channel: when its first packet left, and its bytes so far.
    in_progress: [(Moment, u64); Channel::COUNT as usize],
}

pub(super) struct SimSender<'a> {
    scheduler: Scheduler,
    titles: Vec<SimTitle<'a>>,
    max_rate: BitRate,
    admission: Admission<usize>,
    /// The multicast rate as last measured, when that was, and the bytes on the wire since.
    multicast: BitRate,
    sampled: Moment,
    wire_bytes: u64,
    pub(super) meter: TrafficMeter,
}

impl<'a> SimSender<'a> {
    pub(super) fn new(plans: &'a [TitlePlan], max_rate: BitRate) -> Self {
        let mut scheduler =
            Scheduler::new(Moment::ZERO, PacketSize::FULL, max_rate, Search::default());
        let title = |plan: &'a TitlePlan| SimTitle {
            plan,
            key: (!plan.plan_options().needs_leases())
                .then(|| scheduler.add_title(Moment::ZERO, plan.clone())),
            cost: TitleCost::of(plan),
            leases: 0,
            in_progress: [(Moment::ZERO, 0); Channel::COUNT as usize],
        };
        Self {
            titles: plans.iter().map(title).collect(),
            scheduler,
            max_rate,
            admission: Admission::new(max_rate),
            multicast: BitRate::ZERO,
            sampled: Moment::ZERO,
            wire_bytes: 0,
            meter: TrafficMeter::default(),
        }
    }

    /// Measures the multicast rate, if it is time and there is a cap to keep.
    fn sample(&mut self, now: Moment) {
        if now >= self.sampled + SAMPLE_INTERVAL && self.max_rate < BitRate::UNLIMITED {
            self.multicast = BitRate::of(std::mem::take(&mut self.wire_bytes), now - self.sampled);
            self.sampled = now;
            self.admission.handle_sample(now, self.multicast);
        }
    }

    /// The rate that multicast leaves of the cap for unicast.
    pub(super) fn unicast_rate(&mut self, now: Moment) -> BitRate {
        self.sample(now);
        unicast_rate(self.max_rate, self.multicast)
    }

    pub(super) fn next_wake(&self) -> Moment {
        self.scheduler.next_wake()
    }

    /// The next burst that leaves now.
    #[inline]
    pub(super) fn poll_burst(&mut self, now: Moment) -> Option<SentBurst> {
        let burst = self.scheduler.poll_burst(now)?;
        self.wire_bytes += burst.wire_bytes;
        self.meter.add_wire_bytes(burst.wire_bytes);
        self.meter.add_frame_bytes(now, burst.payload_bytes);
        let portion = self.titles.iter().position(|title| title.key == Some(burst.title));
        let portion = portion.expect("only active titles are scheduled");
        let SimTitle { plan, in_progress, .. } = &mut self.titles[portion];
        let progress = &mut in_progress[burst.channel.as_usize()];
        let (frame_started, bytes_before) =
            if burst.packets.start == 0 { (now, 0) } else { *progress };
        let frame_bytes = bytes_before + burst.payload_bytes;
        *progress = (frame_started, frame_bytes);
        let record_packets =
            PacketSize::FULL.count(plan.timeline().layout().record_len(burst.frame));
        let stripe = plan.stripe(burst.frame);
        Some(SentBurst { now, burst, portion, frame_started, frame_bytes, record_packets, stripe })
    }

    /// Grants, renews or refuses a lease. A title's first lease activates it.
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
        let key =
            *title.key.get_or_insert_with(|| self.scheduler.add_title(now, title.plan.clone()));
        let directions = self.scheduler.handle_renewal(now, key, lease, renewal.clone());
        advice.layer_bps = self.scheduler.layer_bps(key);
        LeaseAnswer::Granted(cap_renewal_time(&renewal, directions), advice)
    }

    /// Ends a lease, and deactivates its title if that was the last.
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
