//! The `journal` thread: records on disk which frames were sent, so that the socket thread never waits for a write.

use std::collections::HashMap;
use std::io;

use crossbeam_channel::Receiver;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;

use crate::calendar::LastSent;
use crate::schedule::TitleKey;
use crate::state::Journal;

pub(super) enum JournalEvent {
    /// A title is being transmitted. Its journal starts from the previous run's history, if there is any.
    Begin(TitleKey, Journal, Option<Vec<LastSent>>),
    /// Frames whose last burst has left the pacer, even if it was then dropped, each with the start of its booked slot.
    Sent(Vec<(TitleKey, FrameIndex, Moment)>),
    End(TitleKey),
}

/// Events in order, with the time at which the socket thread handed them over.
pub(super) type JournalBatch = (Moment, Vec<JournalEvent>);

/// Runs until the socket thread ends.
pub(super) fn run(batches: &Receiver<JournalBatch>) {
    let mut journals = HashMap::new();
    let mut warnings = Throttle::default();
    for (now, events) in batches {
        let mut warn_on_error = |result: io::Result<()>| {
            if let Err(error) = result
                && warnings.allows(now)
            {
                log::warn!(
                    "cannot checkpoint the calendar in the state folder: {error}; a restart would stall viewers"
                );
            }
        };
        for event in events {
            match event {
                JournalEvent::Begin(key, mut journal, history) => {
                    warn_on_error(journal.begin(now, history.as_deref()));
                    journals.insert(key, journal);
                }
                JournalEvent::End(key) => _ = journals.remove(&key),
                JournalEvent::Sent(mut sent) => {
                    sent.sort_by_key(|(key, ..)| *key);
                    for title in sent.chunk_by(|a, b| a.0 == b.0) {
                        let Some(journal) = journals.get_mut(&title[0].0) else { continue };
                        let frames = title.iter().map(|&(_, frame, booked)| (frame, booked));
                        warn_on_error(journal.append(now, &frames.collect::<Vec<_>>()));
                    }
                }
            }
        }
    }
}
