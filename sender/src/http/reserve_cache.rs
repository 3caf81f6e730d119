//! A least-recently-used cache of [`Reserve`]s, each of which takes a smoothing plan of a whole title to make.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use fuzzycast_common::title::TitleId;
use parking_lot::Mutex;

use crate::flow::{FlowOptions, Reserve};
use crate::library::Index;

const MAX_ENTRIES: usize = 1024;
/// Entries are evicted while their titles have more frames than this in all: about forty films, or 170 MB.
const MAX_FRAMES: u64 = 3_000_000;

pub(super) struct ReserveCache {
    /// The flow book has these options too. Planning is slow, so it uses this copy and not the rate controller's lock.
    options: FlowOptions,
    /// The most recently used is last.
    entries: Mutex<VecDeque<CachedReserve>>,
}

struct CachedReserve {
    /// The title, and the viewer's buffer size in bytes.
    key: (TitleId, u64),
    frames: u64,
    /// `None` until it is planned. Its own lock makes simultaneous viewers wait for one plan, and blocks no others.
    reserve: Arc<Mutex<Option<Arc<Reserve>>>>,
}

impl ReserveCache {
    pub(super) fn new(options: FlowOptions) -> Self {
        Self { options, entries: Mutex::default() }
    }

    /// Finds or plans a title's reserve for a buffer of `buffer_bytes`. Fails if the timeline cannot be read.
    pub(super) fn get(&self, index: &Index, buffer_bytes: u64) -> io::Result<Arc<Reserve>> {
        let key = (index.head.id, buffer_bytes);
        let mut entries = self.entries.lock();
        let place = entries.iter().rposition(|entry| entry.key == key);
        let entry = place.and_then(|place| entries.remove(place)).unwrap_or_else(|| {
            while entries.len() >= MAX_ENTRIES
                || entries.iter().map(|entry| entry.frames).sum::<u64>() > MAX_FRAMES
            {
                entries.pop_front();
            }
            let frames = index.head.layout.frame_count().into();
            CachedReserve { key, frames, reserve: Arc::default() }
        });
        let shared = Arc::clone(&entry.reserve);
        entries.push_back(entry);
        drop(entries);
        let mut reserve = shared.lock();
        if let Some(reserve) = &*reserve {
            return Ok(Arc::clone(reserve));
        }
        let planned = Reserve::new(index.timeline()?, buffer_bytes, &self.options);
        Ok(Arc::clone(reserve.insert(Arc::new(planned))))
    }
}
