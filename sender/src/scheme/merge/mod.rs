//! The `merge` scheme: hierarchical stream merging, and VBR Bandwidth Skimming (Zhao, Eager and Vernon, "Efficient
//! Delivery Techniques for Variable Bit Rate Multimedia").
//!
//! Each viewer gets a stream at once, on a channel of its own, and streams merge as later viewers catch up with earlier
//! ones. No viewer receives more than the client rate. Streams are timed for play at 1x, so faster viewers share one
//! channel instead, which is sent as under `demand`.

mod forest;
mod schedule;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use forest::{FAST_CHANNEL, Forest, JOIN, MergeMethod, SWITCH};
use fuzzycast_common::catalogue::{Channel, ChannelSet};
use fuzzycast_common::lease::{Directions, LeaseId};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{BitRate, Moment, Speed};
use schedule::StreamSchedule;

use super::demand::{self, Demand};
use super::{PlanError, PlanOptions, TitlePlan, plan::SchemeDefinition};
use crate::calendar::{LastSent, Slot};
use crate::pacer::Burst;
use crate::policy::{Booker, CHOOSE_LAYERS, GUARD, LeaseUpdate, Policy};

/// Viewers learn of merges when they renew, so they renew this often.
const RENEW_MS: u32 = 1000;
/// The seconds by which a lease's deadlines, less the guard, may come before the viewer really plays.
const MARGIN: f64 = 0.9;
/// A viewer whose deadlines come forward by more than this many seconds has skipped ahead of its stream.
const SKIP: f64 = 0.5;

pub(super) const DEFINITION: SchemeDefinition = SchemeDefinition {
    keeps_client_rate: true,
    shares_openings: false,
    // The channel for viewers above 1x ignores `--client-rate` and `--client-buffer`.
    allows_spare: |options| options.client_rate.is_none() && options.client_buffer.is_none(),
    plan,
    // Every portion keeps `--wait`, however far ahead viewers join it.
    plan_story: Some(|_, all, options| all.iter().map(|it| plan(it.clone(), options)).collect()),
    policy: |plan| {
        Box::new(Merge { forest: forest(plan), zero_due: HashMap::new(), fast: Demand::new(plan) })
    },
    expected_rate,
    ..demand::DEFINITION
};

/// Snooping merges sooner, so it is used if the buffer is unlimited and a stream at half the client rate is in time.
/// The wait is `--wait`, or more if the title opens faster than a viewer can receive.
fn plan(timeline: Arc<Timeline>, options: &PlanOptions) -> Result<TitlePlan, PlanError> {
    let rate = options.client_rate(&timeline);
    let may_snoop = rate / timeline.mean_rate() > 1.999 && options.client_buffer.is_none();
    let plan = TitlePlan::split(timeline, options, 1);
    let half_rate = StreamSchedule::latest(&plan.fec, rate * 0.5);
    let needed = half_rate.lead() + MARGIN + JOIN;
    let wait = options.wait.as_secs_f64();
    let (schedule, method, wait) = if may_snoop && needed <= wait.max(2.0) {
        (half_rate, MergeMethod::Snooping, Duration::from_secs_f64(wait.max(needed)))
    } else {
        let latest = StreamSchedule::latest(&plan.fec, rate);
        let wait = wait.max(latest.lead() + MARGIN + JOIN + SWITCH);
        let lag = wait - latest.lead();
        let schedule = latest.working_ahead(&plan, lag).map_err(PlanError::Buffer)?;
        let wait = Duration::try_from_secs_f64(wait).unwrap_or(Duration::MAX);
        if wait > Timeline::MAX_DURATION {
            return Err(PlanError::Rate);
        }
        (schedule, MergeMethod::Skimming, wait)
    };
    let forest = Arc::new(Forest::new(schedule, method));
    Ok(TitlePlan { wait, channels: Channel::COUNT, details: Some(forest), ..plan })
}

/// A copy of the plan's details, which are a forest with no streams yet.
fn forest(plan: &TitlePlan) -> Forest {
    plan.details().cloned().expect("merge made the plan")
}

/// There is no formula, so this runs a [`Forest`] on simulated arrivals.
fn expected_rate(plan: &TitlePlan, arrivals: f64) -> BitRate {
    let per_second = plan.per_second(arrivals);
    let mut forest = forest(plan);
    let schedule = Arc::clone(&forest.schedule);
    let length = schedule.start(schedule.len()) + schedule.lead();
    let viewers = (per_second * length * 20.0).clamp(4000.0, 50_000.0) as u64;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut now = 0.0;
    let mut by_unicast = 0.0;
    for viewer in (0..viewers).map(LeaseId) {
        now -= (1.0 - rng.f64()).ln() / per_second;
        forest.advance(now);
        forest.join(now, viewer, 0, now + plan.wait.as_secs_f64() - MARGIN);
        by_unicast += f64::from(forest.channels(viewer).is_none());
    }
    let bytes = forest.finish() + by_unicast * schedule.bytes(0..schedule.len());
    BitRate::from_bps(bytes * 8.0 * per_second / viewers as f64)
}

struct Merge {
    forest: Forest,
    /// For each viewer, when play time zero was due at the time that it joined its stream.
    zero_due: HashMap<LeaseId, f64>,
    /// Serves the viewers who play faster than 1x.
    fast: Demand,
}

impl Policy for Merge {
    fn start(&mut self, _: Slot, _: Option<&[LastSent]>, booker: &mut Booker<'_>) {
        for channel in (0..Channel::COUNT).map(Channel).filter(|it| *it != FAST_CHANNEL) {
            booker.set_stream_rate(channel, self.forest.schedule.rate);
        }
    }

    fn is_on_request(&self) -> bool {
        true
    }

    fn confirms(&self, slot: Slot, frame: FrameIndex) -> bool {
        self.fast.confirms(slot, frame)
    }

    fn handle_sent(&mut self, now: Slot, burst: &Burst, booker: &mut Booker<'_>) {
        if burst.channel == FAST_CHANNEL {
            self.fast.handle_sent(now, burst, booker);
        }
    }

    fn handle_slot(&mut self, slot: Slot, booker: &mut Booker<'_>) {
        self.fast.handle_slot(slot, booker);
        let now = slot.start().as_secs_f64();
        self.forest.advance(now);
        self.forest.book_ahead(now, |channel, rank, at| {
            let frame = booker.fec.timeline.play_order()[rank];
            booker.book_stream(channel, frame, Moment::from_nanos((at * 1e9) as u64));
        });
    }

    /// A viewer who pauses stays with its stream, and buffers. A viewer who skips ahead gets another stream.
    fn handle_lease(&mut self, update: LeaseUpdate, booker: &mut Booker<'_>) -> Directions {
        let LeaseUpdate { id, ref renewal, .. } = update;
        // A viewer whose port is too slow for the streams fetches the title by unicast.
        if renewal.port.is_some_and(|port| !port.unheard.is_empty()) {
            self.handle_lease_end(update.now, id);
            return Directions { channels: Some(ChannelSet::default()), ..CHOOSE_LAYERS };
        }
        let now = update.now.as_secs_f64();
        self.forest.advance(now);
        if renewal.speed > Speed::NORMAL {
            self.forest.leave(now, id);
            let channels = Some([FAST_CHANNEL].into_iter().collect());
            return Directions { channels, ..self.fast.handle_lease(update, booker) };
        }
        self.fast.handle_lease_end(update.now, id);
        let position = renewal.terms.position();
        let due = now + f64::from(renewal.terms.due_in_ms) / 1e3 - GUARD.as_secs_f64();
        let zero_due = due - position.as_secs_f64();
        if self.zero_due.get(&id).is_some_and(|joined| zero_due < joined - SKIP) {
            self.forest.leave(now, id);
        }
        if self.forest.channels(id).is_none() {
            self.forest.join(now, id, booker.fec.timeline.rank(position), zero_due);
            self.zero_due.insert(id, zero_due);
        }
        Directions {
            channels: Some(self.forest.channels(id).unwrap_or_default()),
            lag_ms: self.forest.lag(id).map(|lag| (lag * 1e3) as u32),
            renew_in_ms: RENEW_MS,
        }
    }

    fn handle_lease_end(&mut self, now: Moment, lease: LeaseId) {
        self.fast.handle_lease_end(now, lease);
        self.zero_due.remove(&lease);
        self.forest.advance(now.as_secs_f64());
        self.forest.leave(now.as_secs_f64(), lease);
    }
}
