//! Hierarchical stream merging, and VBR Bandwidth Skimming (Zhao, Eager and Vernon, "Efficient
//! Delivery Techniques for Variable Bit Rate Multimedia").
//!
//! Each viewer gets a stream of its own at once, on a channel of its own, and streams merge as
//! later viewers catch earlier ones. No viewer hears more than the client rate.
//!
//! Streams go at the speed of play, so a faster viewer would outrun its own. Such viewers share one
//! channel instead, which is sent as under `demand`.

mod delivery;
mod forest;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use delivery::{Delivery, TooSmall};
use forest::{FAST_CHANNEL, Forest, HORIZON, JOIN, Method, SWITCH};
use fuzzycast_common::catalogue::{Channel, ChannelSet, Layers};
use fuzzycast_common::lease::{Directions, LeaseId, Renewal};
use fuzzycast_common::title::{FrameIndex, Timeline};
use fuzzycast_common::units::{BitRate, ByteSize, Moment, Speed};

use super::demand::Demand;
use super::{PlanError, SchemeOptions};
use crate::calendar::Slot;
use crate::fec::FecPlan;
use crate::policy::{BY_LAYERS, Policy};
use crate::policy::{Booker, GUARD};

/// Viewers learn of merges by renewing, so they do it this often.
const RENEW_MS: u32 = 1000;
/// How much sooner than it plays a viewer who waits may ask for a frame, with the guard.
const MARGIN: f64 = 0.9;
/// A viewer whose deadlines come forward by this many seconds has skipped ahead of its stream.
const SKIP: f64 = 0.5;

/// What `merge` works out about a title ahead of time.
#[derive(Clone, Debug)]
pub(super) struct MergePlan {
    delivery: Arc<Delivery>,
    method: Method,
    /// The operator's wait, or more if the title opens faster than a viewer can receive.
    pub(super) wait: Duration,
}

impl MergePlan {
    /// Snooping merges sooner, so it is used if two streams fit the client rate within the wait.
    pub(super) fn new(fec: &FecPlan, options: &SchemeOptions) -> Result<Self, PlanError> {
        let timeline = &fec.timeline;
        let (rate, wait) = (options.client_rate(timeline), options.wait.as_secs_f64());
        let halves = Delivery::latest(fec, rate * 0.5);
        let needed = halves.lead() + MARGIN + JOIN;
        if rate / timeline.mean_rate() > 1.999
            && options.client_buffer.is_none()
            && needed <= wait.max(2.0)
        {
            let wait = Duration::from_secs_f64(wait.max(needed));
            return Ok(Self { delivery: Arc::new(halves), method: Method::Snooping, wait });
        }
        let latest = Delivery::latest(fec, rate);
        let wait = wait.max(latest.lead() + MARGIN + JOIN + SWITCH);
        let (buffer, lag) = (options.client_buffer.map(|size| size.0), wait - latest.lead());
        let delivery = latest
            .working_ahead(fec, buffer, lag, options.smooth_streams)
            .map_err(|TooSmall(least)| PlanError::Buffer(ByteSize(least)))?;
        let wait = Duration::try_from_secs_f64(wait)
            .ok()
            .filter(|wait| *wait <= Timeline::MAX_DURATION)
            .ok_or(PlanError::Rate)?;
        Ok(Self { delivery: Arc::new(delivery), method: Method::Skimming, wait })
    }

    /// The mean rate for Poisson arrivals at this many a second, from a run of the real policy.
    pub(super) fn expected_rate(&self, per_second: f64) -> BitRate {
        let length = self.delivery.start(self.delivery.len()) + self.delivery.lead();
        let viewers = (per_second * length * 20.0).clamp(4000.0, 50_000.0) as u64;
        let (mut forest, mut rng) =
            (Forest::new(Arc::clone(&self.delivery), self.method), fastrand::Rng::with_seed(1));
        let (mut now, mut unseated) = (0.0, 0.0);
        for viewer in (0..viewers).map(LeaseId) {
            now -= (1.0 - rng.f64()).ln() / per_second;
            forest.advance(now);
            forest.join(now, viewer, 0, now + self.wait.as_secs_f64() - MARGIN);
            unseated += f64::from(forest.channels(viewer).is_none());
        }
        forest.advance(f64::MAX);
        let bytes = forest.spent_bytes + unseated * self.delivery.bytes(0..self.delivery.len());
        BitRate::from_bps(bytes * 8.0 * per_second / viewers as f64)
    }
}

pub(super) struct Merge {
    timeline: Arc<Timeline>,
    delivery: Arc<Delivery>,
    forest: Forest,
    /// The channels that have a stream.
    running: ChannelSet,
    /// When play time zero was due for each viewer, as it joined its stream.
    zero_due: HashMap<LeaseId, f64>,
    /// Serves the viewers who play faster than 1x.
    fast: Demand,
}

impl Merge {
    pub(super) fn new(fec: &Arc<FecPlan>, layers: &Layers, plan: &MergePlan) -> Self {
        let forest = Forest::new(Arc::clone(&plan.delivery), plan.method);
        Self {
            timeline: Arc::clone(&fec.timeline),
            zero_due: HashMap::new(),
            fast: Demand::new(Arc::clone(fec), layers.clone(), None),
            delivery: Arc::clone(&plan.delivery),
            forest,
            running: ChannelSet::default(),
        }
    }
}

impl Policy for Merge {
    fn is_on_request(&self) -> bool {
        true
    }

    fn confirms(&self, slot: Slot, frame: FrameIndex) -> bool {
        self.fast.confirms(slot, frame)
    }

    fn handle_sent(
        &mut self,
        now: Slot,
        frame: FrameIndex,
        channel: Channel,
        calendar: &mut Booker<'_>,
    ) {
        if channel == FAST_CHANNEL {
            self.fast.handle_sent(now, frame, channel, calendar);
        }
    }

    fn handle_slot(&mut self, slot: Slot, calendar: &mut Booker<'_>) {
        self.fast.handle_slot(slot, calendar);
        let now = slot.start().as_secs_f64();
        self.forest.advance(now);
        let running = self.forest.streams.iter().map(|stream| stream.channel).collect();
        if std::mem::replace(&mut self.running, running) != running {
            for channel in
                (0..Channel::COUNT).map(Channel).filter(|channel| running.contains(*channel))
            {
                calendar.set_stream_rate(channel, self.delivery.rate);
            }
        }
        for stream in &mut self.forest.streams {
            while stream.next < stream.stop
                && let at = stream.origin + self.delivery.start(stream.next)
                && at < now + HORIZON
            {
                let frame = self.timeline.play_order()[stream.next];
                calendar.stream(stream.channel, frame, Moment::from_nanos((at * 1e9) as u64));
                stream.next += 1;
            }
        }
    }

    /// A viewer who pauses stays with its stream, and buffers. One who skips gets another stream.
    fn handle_lease(
        &mut self,
        now: Moment,
        lease: LeaseId,
        renewal: Renewal,
        calendar: &mut Booker<'_>,
    ) -> Directions {
        // A viewer whose port is too slow for the streams fetches the title.
        if renewal.port.is_some_and(|port| !port.unheard.is_empty()) {
            self.handle_lease_end(now, lease);
            return Directions { channels: Some(ChannelSet::default()), ..BY_LAYERS };
        }
        self.forest.advance(now.as_secs_f64());
        if renewal.speed > Speed::NORMAL {
            self.forest.leave(now.as_secs_f64(), lease);
            let channels = Some([FAST_CHANNEL].into_iter().collect());
            return Directions {
                channels,
                ..self.fast.handle_lease(now, lease, renewal, calendar)
            };
        }
        self.fast.handle_lease_end(now, lease);
        let (now, terms) = (now.as_secs_f64(), renewal.terms);
        let due = now + f64::from(terms.due_in_ms) / 1e3 - GUARD.as_secs_f64();
        let line = due - terms.position().as_secs_f64();
        if self.zero_due.get(&lease).is_some_and(|joined| line < joined - SKIP) {
            self.forest.leave(now, lease);
        }
        if self.forest.channels(lease).is_none() {
            self.forest.join(now, lease, self.timeline.rank(terms.position()), line);
            self.zero_due.insert(lease, line);
        }
        Directions {
            channels: Some(self.forest.channels(lease).unwrap_or_default()),
            lag_ms: self.forest.lag(lease).map(|lag| (lag * 1e3) as u32),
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
