//! Keeps unicast within what the broadcast leaves of the rate cap.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use fuzzycast_common::http::{Body, stream_body};
use fuzzycast_common::units::{BitRate, Clock, Moment};
use parking_lot::Mutex;

use crate::air::Counters;

/// Chunks take turns, first come first served. Each response has one waiting at most, so
/// responses share the rate evenly.
pub(super) struct Governor {
    clock: Clock,
    max_rate: BitRate,
    counters: Arc<Counters>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When all that has been let through will have gone.
    free_at: Moment,
    /// The multicast rate lately, and when the count that it came from was read.
    multicast: BitRate,
    sample: (Moment, u64),
}

impl Governor {
    /// TCP's segments carry 1448 bytes in 1514.
    const OVERHEAD: f64 = 1514.0 / 1448.0;
    const SAMPLE: Duration = Duration::from_millis(250);
    /// Multicast comes first, but repairs must trickle through even when it takes everything.
    const LEAST_SHARE: f64 = 0.01;

    pub(super) fn new(max_rate: BitRate, counters: Arc<Counters>) -> Self {
        Self { clock: Clock::start(), max_rate, counters, state: Mutex::default() }
    }

    /// How long a chunk must wait for its turn.
    fn reserve(&self, bytes: usize) -> Duration {
        let (now, mut state) = (self.clock.now(), self.state.lock());
        if now >= state.sample.0 + Self::SAMPLE {
            let sent = self.counters.wire_bytes.load(Relaxed);
            state.multicast = BitRate::of(sent - state.sample.1, now - state.sample.0);
            state.sample = (now, sent);
        }
        let rate = (self.max_rate - state.multicast).max(self.max_rate * Self::LEAST_SHARE)
            * Self::OVERHEAD.recip();
        let turn = state.free_at.max(now);
        state.free_at = turn + rate.time_for(bytes as u64);
        turn - now
    }

    pub(super) fn pace(
        self: &Arc<Self>,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Body {
        let governor = Arc::clone(self);
        stream_body(chunks.and_then(move |chunk| {
            let wait = governor.reserve(chunk.len());
            async move {
                // The timer counts whole milliseconds. A shorter wait is left to add up.
                if wait.as_millis() > 0 {
                    tokio::time::sleep(wait).await;
                }
                Ok(chunk)
            }
        }))
    }
}
