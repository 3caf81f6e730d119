//! The thread that keeps the journals, so that the socket thread never waits for a disk.

use std::collections::HashMap;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuzzycast_common::program::Throttle;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;

use crate::calendar::LastSent;
use crate::schedule::TitleKey;
use crate::state::Journal;

/// After a crash, what was sent in this last stretch is sent again.
pub(super) const EVERY: Duration = Duration::from_millis(200);

pub(super) enum JournalEvent {
    Begin(TitleKey, Journal, Option<Vec<LastSent>>),
    Sent(Vec<(TitleKey, FrameIndex, Moment)>),
    End(TitleKey),
}

/// Runs until the socket thread ends.
pub(super) fn run(notes: &Receiver<(Moment, Vec<JournalEvent>)>) {
    let (mut journals, mut complaints) = (HashMap::new(), Throttle::default());
    for (now, note) in
        notes.iter().flat_map(|(now, notes)| notes.into_iter().map(move |note| (now, note)))
    {
        let mut check = |result: std::io::Result<()>| match result {
            Err(error) if complaints.allows(now) => {
                log::warn!(
                    "cannot checkpoint the calendar in the state folder: {error}; a restart would stall viewers"
                );
            }
            _ => {}
        };
        match note {
            JournalEvent::Begin(key, journal, history) => check(
                journals.entry(key).insert_entry(journal).get_mut().begin(now, history.as_deref()),
            ),
            JournalEvent::End(key) => _ = journals.remove(&key),
            JournalEvent::Sent(mut sent) => {
                sent.sort_by_key(|(key, ..)| *key);
                for title in sent.chunk_by(|a, b| a.0 == b.0) {
                    let frames: Vec<_> = title.iter().map(|(_, frame, at)| (*frame, *at)).collect();
                    check(
                        journals
                            .get_mut(&title[0].0)
                            .map_or(Ok(()), |journal: &mut Journal| journal.note(now, &frames)),
                    );
                }
            }
        }
    }
}
