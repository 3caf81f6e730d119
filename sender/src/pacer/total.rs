//! The rate limit on the sum of all pacing queues, and how long the socket thread may sleep past a wake-up.

use std::time::Duration;

use fuzzycast_common::units::{BitRate, Moment};

use super::Burst;
use super::queue::QueuedLoad;
use super::token_bucket::TokenBucket;

/// How late a sleeping thread commonly wakes.
pub(super) const USUAL_OVERSLEEP: Duration = Duration::from_micros(100);
/// The total is this multiple of the layers' mean rate unless deadlines need more. That flattens the calendar's peaks.
const HEADROOM: f64 = 1.008;
/// The total aims to finish frames this long before their deadlines, since the queues' own limits leave some unused.
const MARGIN: Duration = Duration::from_millis(100);
/// The bucket's depth, in time at the total rate. A deeper bucket would raise the rate of the busiest second.
const DEPTH: Duration = Duration::from_millis(2);
/// The most of [`Burst::MAX_CREDIT`] that goes to the bucket's depth. The rest is for making up oversleep.
const MAX_DEPTH_BYTES: u64 = 6_000;
/// The bytes that may fall due in all queues together during the sleep slack, if they may all pass one port.
const SLACK_BYTES_IN_ALL: u64 = Burst::MAX_CREDIT / 2;
/// The bytes that may fall due in the fastest queue during the sleep slack, if each port carries only one queue.
const SLACK_BYTES_PER_QUEUE: u64 = Burst::MAX_CREDIT * 3 / 4;
const MAX_SLEEP_SLACK: Duration = Duration::from_millis(2);
/// A broadcast up to this rate may all have to pass one viewer's port. A faster one can only cross trunks as fast as
/// the sender's link, where nothing queues, so the ports at risk carry one pacing queue each.
const FASTEST_PORT: BitRate = BitRate::from_bps(1e9);

/// Keeps the queues from all sending at the same instant, and their sum within `max_rate`.
#[derive(Default)]
pub(super) struct TotalLimit {
    pub(super) bucket: TokenBucket,
    max_rate: BitRate,
    /// The sum of the mean rates of all titles' layers.
    pub(super) mean: BitRate,
    /// Whether `passes_one_port` is to be assumed at any rate.
    pub(super) short_bursts: bool,
    /// Whether the whole broadcast may have to pass one viewer's port.
    passes_one_port: bool,
    /// How long past a wake-up time the thread may sleep on purpose, so as to send several bursts at once.
    pub(super) sleep_slack: Duration,
    /// The longest oversleep that is made up for afterwards.
    max_lag: Duration,
}

impl TotalLimit {
    pub(super) fn new(max_rate: BitRate) -> Self {
        Self { max_rate, ..Self::default() }
    }

    /// Sets the rate and the sleep slack for a load whose frames are in order of deadline.
    pub(super) fn replan(&mut self, now: Moment, load: &QueuedLoad) {
        let needed = self.bucket.rate_for(now, MARGIN, &load.frames);
        let rate = (needed.max(self.mean * HEADROOM) + load.streams).min(self.max_rate);
        self.bucket.set_rate(now, rate);
        self.bucket.depth = rate.bytes_in(DEPTH).min(MAX_DEPTH_BYTES);
        self.passes_one_port = self.short_bursts || rate <= FASTEST_PORT;
        let port_rate = if self.passes_one_port { rate } else { load.fastest.min(rate) };
        let bytes = if self.passes_one_port { SLACK_BYTES_IN_ALL } else { SLACK_BYTES_PER_QUEUE };
        self.sleep_slack = port_rate.time_for(bytes).min(MAX_SLEEP_SLACK);
        // At a gigabit, the remaining credit alone would not cover the sleep slack and the usual oversleep.
        let lag = port_rate.time_for(Burst::MAX_CREDIT - MAX_DEPTH_BYTES);
        self.max_lag = lag.max(self.sleep_slack + USUAL_OVERSLEEP);
    }

    /// Charges a burst as of `wake`, when it could first have been sent, so that oversleeping by up to `max_lag` loses
    /// no throughput. A queue's own bucket is charged as of `now`, which limits what one viewer gets back to back.
    pub(super) fn spend(&mut self, now: Moment, wake: Moment, bytes: u64) {
        self.bucket.spend(wake.max(now - self.max_lag), bytes);
    }

    /// See [`TokenBucket::handle_late_send`].
    pub(super) fn handle_late_send(&mut self, now: Moment, bytes: u64) {
        if self.passes_one_port {
            self.bucket.handle_late_send(now - self.max_lag, bytes);
        }
    }
}
