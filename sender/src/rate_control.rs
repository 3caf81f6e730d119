//! Drives admission and the flow optimiser: leases and flows draw on one rate cap, and unicast is kept
//! within what the broadcast leaves of it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use fuzzycast_common::http::{Body, stream_body};
use fuzzycast_common::lease::{Advice, LeaseId, Renewal};
use fuzzycast_common::title::TitleId;
use fuzzycast_common::units::{BitRate, Clock, Moment};
use fuzzycast_common::wire::TCP_OVERHEAD;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::admission::{Admission, NoRoom, SAMPLE, TitleCost, unicast_rate};
use crate::flow::{Class, FlowBook, FlowOptions, Full, Link, Want};
use crate::stats::{Counter, SenderStats};

type Turn = oneshot::Sender<()>;

/// Each response has one chunk waiting at most, so a viewer that is slow or stuck waits for nothing.
pub(crate) struct RateController {
    clock: Clock,
    max_rate: BitRate,
    stats: Arc<SenderStats>,
    state: Mutex<State>,
    pushed: Condvar,
}

struct State {
    book: FlowBook,
    link: Link<Turn>,
    leases: Admission<TitleId>,
    /// The rate of the titles that are always on the air, as it was last given.
    standing: BitRate,
    /// The multicast rate just now, and when the count that it came from was read.
    multicast: BitRate,
    sample: (Moment, u64),
}

impl State {
    /// What is spoken for on the wire, apart from leases.
    fn taken(&self) -> BitRate {
        self.standing + self.book.reserved() * TCP_OVERHEAD
    }
}

impl RateController {
    /// A response's head, and the end of its last segment.
    const CHUNK_OVERHEAD: u64 = 100;
    const OPTIMISE: Duration = Duration::from_millis(500);

    /// Starts its thread, which stops when the result is dropped.
    pub(crate) fn start(
        max_rate: BitRate,
        options: FlowOptions,
        stats: Arc<SenderStats>,
    ) -> io::Result<Arc<Self>> {
        let state = State {
            book: FlowBook::new(options),
            link: Link::new(),
            leases: Admission::new(max_rate),
            standing: BitRate::ZERO,
            multicast: BitRate::ZERO,
            sample: (Moment::ZERO, 0),
        };
        let rate_controller = Arc::new(Self {
            clock: Clock::start(),
            max_rate,
            stats,
            state: Mutex::new(state),
            pushed: Condvar::new(),
        });
        let weak = Arc::downgrade(&rate_controller);
        thread::Builder::new().name("rate-control".into()).spawn(move || {
            while let Some(rate_controller) = weak.upgrade() {
                let mut state = rate_controller.state.lock();
                rate_controller.act(&mut state);
                let sleep = state.link.next_wake().min(state.sample.0 + SAMPLE)
                    - rate_controller.clock.now();
                rate_controller.pushed.wait_for(&mut state, sleep);
            }
        })?;
        Ok(rate_controller)
    }

    /// The rate, without headers, that this much multicast leaves.
    fn beside(&self, multicast: BitRate) -> BitRate {
        unicast_rate(self.max_rate, multicast) * TCP_OVERHEAD.recip()
    }

    fn act(&self, state: &mut State) {
        let now = self.clock.now();
        if now >= state.sample.0 + SAMPLE {
            let sent = self.stats.counters.get(Counter::MulticastBytes);
            state.multicast = BitRate::of(sent - state.sample.1, now - state.sample.0);
            state.leases.handle_sample(now, state.multicast - state.standing);
            self.stats.set_headroom(state.leases.headroom(state.taken()));
            state.sample = (now, sent);
        }
        let rate = self.beside(state.multicast);
        if now >= state.book.optimised() + Self::OPTIMISE {
            state.book.measure(now);
            state.book.optimise(now, rate);
        }
        while let Some(turn) = state.link.poll(now, rate, &mut state.book) {
            // It fails if the viewer has hung up.
            let _ = turn.send(());
        }
    }

    /// Admits or renews a flow. `standing` is the rate of the titles that are always on the air.
    pub(crate) fn claim(
        &self,
        flow: (IpAddr, LeaseId),
        want: Want,
        link: Option<BitRate>,
        standing: BitRate,
    ) -> Result<BitRate, Full> {
        let mut state = self.state.lock();
        state.standing = standing;
        let capacity =
            self.beside(standing + state.leases.committed()) * (1.0 - Link::<Turn>::URGENT_SHARE);
        state.book.claim(self.clock.now(), flow, want, link, capacity)
    }

    pub(crate) fn end(&self, flow: (IpAddr, LeaseId)) {
        self.state.lock().book.end(flow);
    }

    /// Admits or renews a lease, and lowers its speed to what is allowed.
    pub(crate) fn admit(
        &self,
        lease: (TitleId, LeaseId),
        renewal: &mut Renewal,
        cost: TitleCost,
        standing: BitRate,
    ) -> Result<Advice, NoRoom> {
        let mut state = self.state.lock();
        state.standing = standing;
        let taken = state.taken();
        state.leases.handle_renewal(self.clock.now(), lease, renewal, cost, taken)
    }

    pub(crate) fn end_lease(&self, lease: (TitleId, LeaseId)) {
        self.state.lock().leases.handle_end(lease);
    }

    /// The percentage of the rate cap that is spoken for.
    pub(crate) fn load(&self, standing: BitRate) -> u8 {
        let mut state = self.state.lock();
        state.standing = standing;
        ((state.taken() + state.leases.committed()) / self.max_rate * 100.0).min(100.0) as u8
    }

    pub(crate) fn now(&self) -> Moment {
        self.clock.now()
    }

    pub(crate) fn pace(
        self: &Arc<Self>,
        class: Class,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Body {
        let rate_controller = Arc::clone(self);
        stream_body(chunks.and_then(move |chunk| {
            let ((turn, come), mut state) = (oneshot::channel(), rate_controller.state.lock());
            let class = match class {
                Class::Flow(flow) => {
                    Class::Flow(state.book.enter(rate_controller.clock.now(), flow))
                }
                other => other,
            };
            let wake = state.link.next_wake();
            state.link.push(class, chunk.len() as u64 + Self::CHUNK_OVERHEAD, turn);
            rate_controller.act(&mut state);
            if state.link.next_wake() < wake {
                rate_controller.pushed.notify_one();
            }
            async move { come.await.map(|()| chunk).map_err(io::Error::other) }
        }))
    }
}
