//! Lets concurrent responses share one encoded copy of a title's timeline, since thousands may be stalled at once.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use fuzzycast_common::title::TitleId;
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct TimelineCache(Mutex<HashMap<TitleId, Weak<[u8]>>>);

impl TimelineCache {
    /// The title's encoded timeline. If no response holds a copy, `make` encodes one, with the lock released.
    pub(super) fn share(
        &self,
        title: TitleId,
        make: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> io::Result<Bytes> {
        if let Some(document) = self.0.lock().get(&title).and_then(Weak::upgrade) {
            return Ok(Bytes::from_owner(document));
        }
        let made = make()?;
        let mut known = self.0.lock();
        known.retain(|_, document| document.strong_count() > 0);
        let document = known.get(&title).and_then(Weak::upgrade).unwrap_or_else(|| made.into());
        known.insert(title, Arc::downgrade(&document));
        Ok(Bytes::from_owner(document))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_document_is_shared_while_it_is_held_and_then_forgotten() {
        let timelines = TimelineCache::default();
        let share = |title, byte| timelines.share(TitleId([title; 16]), || Ok(vec![byte])).unwrap();
        let first = share(1, 10);
        assert_eq!(share(1, 20).as_ptr(), first.as_ptr());
        drop(first);
        assert_eq!(share(2, 30), [30][..]);
        assert_eq!(timelines.0.lock().len(), 1);
    }
}
