//! Drives the flow optimiser: keeps unicast within what the broadcast leaves of the rate cap.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use fuzzycast_common::http::{Body, stream_body};
use fuzzycast_common::lease::LeaseId;
use fuzzycast_common::units::{BitRate, Clock, Moment};
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::flow::{FlowBook, FlowKey, FlowOptions, Full, Link, Want};
use crate::status::{Count, Tally};

type Turn = oneshot::Sender<()>;

/// Each response has one chunk waiting at most, so a viewer that is slow or stuck waits for nothing.
pub(crate) struct Governor {
    clock: Clock,
    max_rate: BitRate,
    tally: Arc<Tally>,
    state: Mutex<State>,
    pushed: Condvar,
}

struct State {
    book: FlowBook,
    link: Link<Turn>,
    /// The multicast rate just now, and over the last ten seconds or so.
    multicast: BitRate,
    committed: BitRate,
    /// When the count that they came from was read.
    sample: (Moment, u64),
}

impl Governor {
    /// TCP's segments carry 1448 bytes in 1514.
    const OVERHEAD: f64 = 1514.0 / 1448.0;
    /// A response's head, and the end of its last segment.
    const CHUNK_OVERHEAD: u64 = 100;
    const SAMPLE: Duration = Duration::from_millis(250);
    const OPTIMISE: Duration = Duration::from_millis(500);
    /// Multicast comes first, but repairs must trickle through even when it takes everything.
    const LEAST_SHARE: f64 = 0.01;

    /// Starts its thread, which stops when the result is dropped.
    pub(crate) fn start(
        max_rate: BitRate,
        options: FlowOptions,
        tally: Arc<Tally>,
    ) -> io::Result<Arc<Self>> {
        let (multicast, committed, sample) = Default::default();
        let state =
            State { book: FlowBook::new(options), link: Link::new(), multicast, committed, sample };
        let governor = Arc::new(Self {
            clock: Clock::start(),
            max_rate,
            tally,
            state: Mutex::new(state),
            pushed: Condvar::new(),
        });
        let weak = Arc::downgrade(&governor);
        thread::Builder::new().name("governor".into()).spawn(move || {
            while let Some(governor) = weak.upgrade() {
                let mut state = governor.state.lock();
                governor.act(&mut state);
                let sleep = state.link.next_wake().min(state.sample.0 + Self::SAMPLE)
                    - governor.clock.now();
                governor.pushed.wait_for(&mut state, sleep);
            }
        })?;
        Ok(governor)
    }

    /// The rate, without headers, that this much multicast leaves.
    fn beside(&self, multicast: BitRate) -> BitRate {
        (self.max_rate - multicast).max(self.max_rate * Self::LEAST_SHARE) * Self::OVERHEAD.recip()
    }

    fn act(&self, state: &mut State) {
        let now = self.clock.now();
        if now >= state.sample.0 + Self::SAMPLE {
            let sent = self.tally.get(Count::MulticastBytes);
            state.multicast = BitRate::of(sent - state.sample.1, now - state.sample.0);
            state.committed = state.committed * 0.975 + state.multicast * 0.025;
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
    pub(super) fn claim(
        &self,
        flow: (IpAddr, LeaseId),
        want: Want,
        link: Option<BitRate>,
        standing: BitRate,
    ) -> Result<BitRate, Full> {
        let mut state = self.state.lock();
        let capacity =
            self.beside(standing.max(state.committed)) * (1.0 - Link::<Turn>::URGENT_SHARE);
        state.book.claim(self.clock.now(), flow, want, link, capacity)
    }

    pub(super) fn end(&self, flow: (IpAddr, LeaseId)) {
        self.state.lock().book.end(flow);
    }

    /// The percentage of the rate cap that is spoken for.
    pub(crate) fn load(&self, standing: BitRate) -> u8 {
        let state = self.state.lock();
        ((standing.max(state.committed) + state.book.reserved() * Self::OVERHEAD) / self.max_rate
            * 100.0)
            .min(100.0) as u8
    }

    /// Without a flow, the chunks are an urgent repair.
    pub(super) fn pace(
        self: &Arc<Self>,
        flow: Option<FlowKey>,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Body {
        let governor = Arc::clone(self);
        stream_body(chunks.and_then(move |chunk| {
            let ((turn, come), mut state) = (oneshot::channel(), governor.state.lock());
            let flow = flow.map(|flow| state.book.enter(governor.clock.now(), flow));
            let wake = state.link.next_wake();
            state.link.push(flow, chunk.len() as u64 + Self::CHUNK_OVERHEAD, turn);
            governor.act(&mut state);
            if state.link.next_wake() < wake {
                governor.pushed.notify_one();
            }
            async move { come.await.map(|()| chunk).map_err(io::Error::other) }
        }))
    }
}
