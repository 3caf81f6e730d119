//! The sender's scheduler on a virtual clock, with no sockets.

use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::{LeaseId, Terms};
use fuzzycast_common::title::{PacketSize, Timeline};
use fuzzycast_common::units::{BitRate, Moment, Share};
use fuzzycast_sender::schedule::{Burst, Scheduler, Search};
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};

pub struct VirtualSender {
    pub scheduler: Scheduler,
    pub now: Moment,
}

impl VirtualSender {
    pub fn new(now: Moment, max_rate: BitRate) -> Self {
        Self { scheduler: Scheduler::new(now, PacketSize::FULL, max_rate, Search::default()), now }
    }

    /// Advances the clock by `time`, and returns the bursts that are sent meanwhile.
    pub fn run(&mut self, time: Duration) -> Vec<Burst> {
        let end = self.now + time;
        let mut bursts = Vec::new();
        while self.now < end {
            match self.scheduler.poll_burst(self.now) {
                Some(burst) => bursts.push(burst),
                None => self.now = self.scheduler.next_wake().min(end),
            }
        }
        bursts
    }
}

/// Plans a title with a wait of three seconds and, if `parity` is true, FEC for 2% loss. `None` if it cannot be sent.
pub fn plan(timeline: &Arc<Timeline>, scheme: Scheme, parity: bool) -> Option<TitlePlan> {
    let mut options = PlanOptions::new(scheme, Duration::from_secs(3));
    options.loss = parity.then(|| Share::percent(2));
    TitlePlan::for_title(Arc::clone(timeline), &options).ok()
}

/// Plans a timeline and transmits it for four seconds. `choice` is any number, and picks the scheme and the FEC.
pub fn transmit(timeline: &Arc<Timeline>, choice: usize) {
    let schemes = Scheme::value_variants();
    let parity = (choice / schemes.len()).is_multiple_of(4);
    let Some(plan) = plan(timeline, schemes[choice % schemes.len()], parity) else { return };
    // A long title's calendar is slow to build, and exercises no other code.
    if timeline.duration().as_secs_f64() < 600.0 {
        let mut sender = VirtualSender::new(Moment::ZERO, BitRate::from_bps(1e7));
        let key = sender.scheduler.add_title(sender.now, plan);
        let terms = Terms { due_in_ms: 2500, ..Terms::default() };
        sender.scheduler.handle_lease(sender.now, key, LeaseId(0), terms);
        for burst in sender.run(Duration::from_secs(4)) {
            assert!(burst.frame.0 < timeline.layout().frame_count());
        }
        sender.scheduler.remove_title(key);
    }
}
