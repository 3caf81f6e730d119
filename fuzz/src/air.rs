//! The sender's core on a virtual clock.

use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::lease::{LeaseId, Terms};
use fuzzycast_common::title::{PacketSize, Timeline};
use fuzzycast_common::units::{BitRate, Moment, Share};
use fuzzycast_sender::schedule::{Burst, Scheduler, Search};
use fuzzycast_sender::scheme::{PlanError, SchemeOptions, TitlePlan};

pub struct Air {
    pub scheduler: Scheduler,
    pub now: Moment,
}

impl Air {
    pub fn new(now: Moment, max_rate: BitRate) -> Self {
        Self { scheduler: Scheduler::new(now, PacketSize::FULL, max_rate, Search::default()), now }
    }

    /// Lets time pass, and returns what is sent meanwhile.
    pub fn run(&mut self, time: Duration) -> Vec<Burst> {
        let (end, mut bursts) = (self.now + time, Vec::new());
        while self.now < end {
            match self.scheduler.poll_burst(self.now) {
                Some(burst) => bursts.push(burst),
                None => self.now = self.scheduler.next_wake().min(end),
            }
        }
        bursts
    }
}

/// Plans a title with a wait of three seconds.
pub fn plan(
    timeline: &Arc<Timeline>,
    scheme: Scheme,
    parity: bool,
) -> Result<TitlePlan, PlanError> {
    let mut options = SchemeOptions::new(scheme, Duration::from_secs(3));
    options.loss = parity.then(|| Share::percent(2));
    TitlePlan::new(Arc::clone(timeline), &options)
}

/// Does with a timeline from a file what the sender would, under the scheme that `choice` picks.
pub fn broadcast(timeline: &Arc<Timeline>, choice: usize) {
    let schemes = Scheme::value_variants();
    let parity = (choice / schemes.len()).is_multiple_of(4);
    let Ok(plan) = plan(timeline, schemes[choice % schemes.len()], parity) else { return };
    // The calendar of a long title takes long to make, and is no different.
    if timeline.duration().as_secs_f64() < 600.0 {
        let mut air = Air::new(Moment::ZERO, BitRate::from_bps(1e7));
        let key = air.scheduler.add_title(air.now, plan);
        let terms = Terms { due_in_ms: 2500, ..Terms::default() };
        air.scheduler.handle_lease(air.now, key, LeaseId(0), terms);
        for burst in air.run(Duration::from_secs(4)) {
            assert!(burst.frame.0 < timeline.layout().frame_count());
        }
        air.scheduler.remove_title(key);
    }
}
