//! Keeps unicast within what the broadcast leaves of the rate cap.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use fuzzycast_common::http::{Body, stream_body};
use fuzzycast_common::units::{BitRate, Clock, Moment};
use parking_lot::Mutex;

/// Chunks take turns, first come first served. Each response has one waiting at most, so
/// responses share the rate evenly.
pub(crate) struct Governor {
    clock: Clock,
    state: Mutex<State>,
}

struct State {
    rate: BitRate,
    /// When all that has been let through will have gone.
    free_at: Moment,
}

impl Governor {
    /// TCP's segments carry 1448 bytes in 1514.
    const OVERHEAD: f64 = 1514.0 / 1448.0;

    pub(crate) fn new() -> Self {
        Self {
            clock: Clock::start(),
            state: Mutex::new(State { rate: BitRate::UNLIMITED, free_at: Moment::ZERO }),
        }
    }

    pub(crate) fn set_rate(&self, on_wire: BitRate) {
        self.state.lock().rate = on_wire * Self::OVERHEAD.recip();
    }

    pub(super) fn pace(
        self: &Arc<Self>,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Body {
        let governor = Arc::clone(self);
        stream_body(chunks.and_then(move |chunk| {
            let now = governor.clock.now();
            let mut state = governor.state.lock();
            let turn = state.free_at.max(now);
            state.free_at = turn + state.rate.time_for(chunk.len() as u64);
            async move {
                // The timer counts whole milliseconds. A shorter wait is left to add up.
                if (turn - now).as_millis() > 0 {
                    tokio::time::sleep(turn - now).await;
                }
                Ok(chunk)
            }
        }))
    }
}
