//! The rate controller, which runs `admission` and `flow` on the real clock. It admits leases and flows against one
//! rate cap, and paces HTTP responses to the rate that multicast leaves.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use fuzzycast_common::http::{Body, stream_body};
use fuzzycast_common::lease::{Advice, LeaseId, Renewal};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{BitRate, Moment};
use fuzzycast_common::wire::TCP_OVERHEAD;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::admission::{Admission, LeaseRefusal, SAMPLE_INTERVAL, TitleCost, unicast_rate};
use crate::flow::{ChunkClass, FlowBook, FlowOptions, Full, Regulator, URGENT_SHARE, Want};
use crate::lineup::SenderContext;
use crate::stats::{Counter, SenderStats, ViewerId};

/// Bytes added to each chunk's size, for the response's headers and the end of its last TCP segment.
const CHUNK_OVERHEAD: u64 = 100;
const OPTIMISE_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct RateController {
    stats: Arc<SenderStats>,
    state: Mutex<RateState>,
    /// Wakes the `rate-control` thread when a new chunk is due before the thread's timeout.
    chunk_queued: Condvar,
}

struct RateState {
    flows: FlowBook,
    /// Holds a channel for each waiting chunk. Sending on it releases the chunk.
    regulator: Regulator<oneshot::Sender<()>>,
    admission: Admission<TitleId>,
    /// The wire rate of the always-on titles. The lineup owns this figure, and callers pass in its latest value, so
    /// that the controller never takes the lineup's lock.
    always_on: BitRate,
    /// The measured multicast rate, over the interval that ended at `sampled_at`.
    multicast: BitRate,
    sampled_at: Moment,
    /// The total of bytes multicast at `sampled_at`.
    sampled_bytes: u64,
}

impl RateState {
    /// The wire rate that is committed to always-on titles and to flows.
    fn non_lease_rate(&self) -> BitRate {
        self.always_on + self.flows.reserved() * TCP_OVERHEAD
    }

    /// The rate left for HTTP payloads, without headers, while multicast takes `multicast` on the wire.
    fn payload_rate(&self, multicast: BitRate) -> BitRate {
        unicast_rate(self.admission.max_rate, multicast) * TCP_OVERHEAD.recip()
    }

    /// Does whatever is due: samples the multicast rate, runs the optimiser, and releases chunks.
    fn advance(&mut self, stats: &SenderStats) {
        let now = stats.clock.now();
        if now >= self.sampled_at + SAMPLE_INTERVAL {
            let bytes = stats.counters.get(Counter::MulticastBytes);
            self.multicast = BitRate::of(bytes - self.sampled_bytes, now - self.sampled_at);
            self.admission.handle_sample(now, self.multicast - self.always_on);
            let headroom = self.admission.headroom(self.non_lease_rate());
            stats.headroom_bps.store(headroom.bps() as u64, Relaxed);
            self.sampled_at = now;
            self.sampled_bytes = bytes;
        }
        let rate = self.payload_rate(self.multicast);
        if now >= self.flows.optimised_at + OPTIMISE_INTERVAL {
            self.flows.measure_links(now);
            self.flows.optimise(now, rate);
        }
        while let Some(release) = self.regulator.poll(now, rate, &mut self.flows) {
            // This fails if the viewer has hung up.
            let _ = release.send(());
        }
    }
}

impl RateController {
    /// Starts the `rate-control` thread, which stops when the result is dropped.
    pub(crate) fn start(context: &SenderContext, options: FlowOptions) -> io::Result<Arc<Self>> {
        let stats = Arc::clone(&context.stats);
        let state = Mutex::new(RateState {
            flows: FlowBook::new(options),
            regulator: Regulator::new(),
            admission: Admission::new(context.network.max_rate),
            always_on: BitRate::ZERO,
            multicast: BitRate::ZERO,
            sampled_at: Moment::ZERO,
            sampled_bytes: 0,
        });
        let controller = Arc::new(Self { stats, state, chunk_queued: Condvar::new() });
        let weak = Arc::downgrade(&controller);
        thread::Builder::new().name("rate-control".into()).spawn(move || {
            while let Some(controller) = weak.upgrade() {
                let mut state = controller.state.lock();
                state.advance(&controller.stats);
                let wake = state.regulator.next_wake().min(state.sampled_at + SAMPLE_INTERVAL);
                controller.chunk_queued.wait_for(&mut state, wake - controller.stats.clock.now());
            }
        })?;
        Ok(controller)
    }

    /// Admits or renews a flow, and returns its reserve rate. `link` is the speed that the viewer states for its link.
    pub(crate) fn admit_flow(
        &self,
        flow: ViewerId,
        want: Want,
        link: Option<BitRate>,
        always_on: BitRate,
    ) -> Result<BitRate, Full> {
        let mut state = self.state.lock();
        state.always_on = always_on;
        let rate = state.payload_rate(always_on + state.admission.committed());
        state.flows.claim(self.stats.clock.now(), flow, want, link, rate * (1.0 - URGENT_SHARE))
    }

    pub(crate) fn end_flow(&self, flow: ViewerId) {
        self.state.lock().flows.end(flow);
    }

    /// Admits or renews a lease, and lowers the speed in `renewal` to what is allowed.
    pub(crate) fn admit_lease(
        &self,
        lease: (TitleId, LeaseId),
        renewal: &mut Renewal,
        cost: TitleCost,
        always_on: BitRate,
    ) -> Result<Advice, LeaseRefusal> {
        let mut state = self.state.lock();
        state.always_on = always_on;
        let non_lease = state.non_lease_rate();
        state.admission.handle_renewal(self.stats.clock.now(), lease, renewal, cost, non_lease)
    }

    pub(crate) fn end_lease(&self, lease: (TitleId, LeaseId)) {
        self.state.lock().admission.handle_end(lease);
    }

    /// The percentage of the rate cap that is committed to always-on titles, flows and leases.
    pub(crate) fn load(&self, always_on: BitRate) -> u8 {
        let mut state = self.state.lock();
        state.always_on = always_on;
        let committed = state.non_lease_rate() + state.admission.committed();
        (committed / state.admission.max_rate * 100.0).min(100.0) as u8
    }

    /// Makes a response body whose chunks each wait for the regulator. A chunk is queued only when the connection
    /// asks for it, so a viewer that is slow or stuck takes no share of the rate.
    pub(crate) fn pace(
        self: &Arc<Self>,
        class: ChunkClass,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Body {
        let controller = Arc::clone(self);
        stream_body(chunks.and_then(move |chunk| {
            let (release, released) = oneshot::channel();
            let mut state = controller.state.lock();
            let mut class = class;
            if let ChunkClass::Flow(flow) = &mut class {
                *flow = state.flows.resolve(controller.stats.clock.now(), *flow);
            }
            let old_wake = state.regulator.next_wake();
            state.regulator.push(class, chunk.len() as u64 + CHUNK_OVERHEAD, release);
            state.advance(&controller.stats);
            if state.regulator.next_wake() < old_wake {
                controller.chunk_queued.notify_one();
            }
            async move { released.await.map(|()| chunk).map_err(io::Error::other) }
        }))
    }
}
