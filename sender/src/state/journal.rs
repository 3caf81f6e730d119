//! A title's journal records when each of its frames was last sent, so that a sender that is killed can still meet its
//! viewers' deadlines when it starts again.
//!
//! The file is a magic number and then records, each with a checksum. The first is a snapshot of every frame, and is
//! written by replacing the file atomically. The rest are appended, so that a crash can tear only the last.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use bytes::BufMut;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::Moment;
use fuzzycast_common::wire::Fields;

use super::{replace, wall_clock};
use crate::calendar::LastSent;

const MAGIC: &[u8] = b"FZJL\x01";
/// The bit of an entry's frame index that is set if the frame has never been sent.
const NEVER_SENT: u32 = 1 << 31;
/// An older journal is ignored. Viewers give up on a sender well within this time, so none is still waiting.
const MAX_DOWNTIME: Duration = Duration::from_secs(120);

/// One title's journal.
#[derive(Debug)]
pub(crate) struct Journal {
    pub(crate) path: PathBuf,
    frames: usize,
    /// The file, open for appending, and the bytes of its records. `None` before `begin` and after a failed write.
    file: Option<(File, u64)>,
}

impl Journal {
    pub(crate) fn new(path: PathBuf, frames: u32) -> Self {
        Self { path, frames: frames as usize, file: None }
    }

    /// The bytes of records past which the file is compacted into one snapshot: three snapshots' worth, plus 1 MiB.
    fn max_len(&self) -> u64 {
        self.frames as u64 * 24 + (1 << 20)
    }

    /// The history that an earlier run left, aged by the downtime, which counts as zero if the date has gone back.
    /// `None` if the journal is missing, damaged or older than [`MAX_DOWNTIME`].
    pub(crate) fn load_history(&self) -> Option<Vec<LastSent>> {
        let (mut history, written) = self.read()?;
        let downtime = wall_clock().saturating_sub(written);
        for last in &mut history {
            last.ago += downtime;
        }
        (downtime <= MAX_DOWNTIME).then_some(history)
    }

    fn read(&self) -> Option<(Vec<LastSent>, Duration)> {
        let mut bytes = Vec::new();
        File::open(&self.path).ok()?.take(2 * self.max_len()).read_to_end(&mut bytes).ok()?;
        parse(&bytes, self.frames)
    }

    /// Replaces the file with a snapshot of `history`, or without one, of a title that has sent nothing yet.
    pub(crate) fn begin(&mut self, now: Moment, history: Option<&[LastSent]>) -> io::Result<()> {
        let last_sent = |frame| history.map_or(LastSent::default(), |history| history[frame]);
        let entries = (0..self.frames).map(|frame| (FrameIndex(frame as u32), last_sent(frame)));
        let record = record(now, entries);
        self.file = None;
        let file = replace(&self.path, |file| {
            file.write_all(MAGIC)?;
            file.write_all(&record)
        })?;
        self.file = Some((file, record.len() as u64));
        Ok(())
    }

    /// Whether the file still has its magic number and `len` bytes of records. Other damage is found on compaction.
    fn looks_whole(&self, len: u64) -> bool {
        let check = |mut file: File| -> io::Result<_> {
            let mut magic = [0; MAGIC.len()];
            file.read_exact(&mut magic)?;
            Ok(magic == MAGIC && file.metadata()?.len() == MAGIC.len() as u64 + len)
        };
        File::open(&self.path).and_then(check).unwrap_or(false)
    }

    /// Appends frames that have been sent whole, each with when its sending began. A failed write deletes the journal,
    /// since one with gaps would make a restart send too much at once.
    pub(crate) fn append(&mut self, now: Moment, sent: &[(FrameIndex, Moment)]) -> io::Result<()> {
        if self.file.as_ref().is_some_and(|(_, len)| !self.looks_whole(*len)) {
            self.begin(now, None)?;
        }
        let Some((mut file, len)) = self.file.take() else { return Ok(()) };
        let entries =
            sent.iter().map(|&(frame, at)| (frame, LastSent { ago: now - at, ever: true }));
        let record = record(now, entries);
        file.write_all(&record).inspect_err(|_| _ = fs::remove_file(&self.path))?;
        self.file = Some((file, len + record.len() as u64));
        if len > self.max_len() {
            self.begin(now, self.read().as_ref().map(|(history, _)| &history[..]))?;
        }
        Ok(())
    }
}

/// Encodes a record: a count, the date in ms, the monotonic clock in ns, each frame's index and age in ms, a checksum.
fn record(now: Moment, entries: impl ExactSizeIterator<Item = (FrameIndex, LastSent)>) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_u32(entries.len() as u32);
    out.put_u64(wall_clock().as_millis() as u64);
    out.put_u64(now.as_nanos());
    for (frame, last) in entries {
        out.put_u32(frame.0 | if last.ever { 0 } else { NEVER_SENT });
        out.put_u32(last.ago.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX));
    }
    let checksum = blake3::hash(&out);
    out.extend(&checksum.as_bytes()[..8]);
    out
}

/// The history as of the last whole record, and that record's date. `None` unless the records cover exactly `frames`.
pub(crate) fn parse(bytes: &[u8], frames: usize) -> Option<(Vec<LastSent>, Duration)> {
    let mut rest = Fields::new(bytes.strip_prefix(MAGIC)?);
    let mut next_record = || {
        let count = rest.clone().u32().ok()? as usize;
        let record = rest.bytes(count.checked_mul(8)?.checked_add(20)?).ok()?;
        let is_whole = rest.bytes(8).ok()? == &blake3::hash(record).as_bytes()[..8];
        is_whole.then(|| Fields::new(&record[4..]))
    };
    // For each frame: the clock of the last record that names it, and its entry there.
    let mut entries = vec![None; frames];
    let mut latest = None;
    while let Some(mut record) = next_record() {
        let date = Duration::from_millis(record.u64().ok()?);
        let clock = Moment::from_nanos(record.u64().ok()?);
        latest = Some((date, clock));
        while let (Ok(frame), Ok(millis)) = (record.u32(), record.u32()) {
            let ago = Duration::from_millis(millis.into());
            let last = LastSent { ago, ever: frame & NEVER_SENT == 0 };
            *entries.get_mut((frame & !NEVER_SENT) as usize)? = Some((clock, last));
        }
    }
    let (date, now) = latest?;
    let aged = |(clock, last): (Moment, LastSent)| LastSent { ago: now - clock + last.ago, ..last };
    Some((entries.into_iter().map(|entry| entry.map(aged)).collect::<Option<_>>()?, date))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment::ZERO + Duration::from_millis(millis)
    }

    /// A journal of two frames that began at time zero, and its folder.
    fn begun() -> (tempfile::TempDir, Journal) {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = Journal::new(dir.path().join("journal"), 2);
        journal.begin(at(0), None).unwrap();
        (dir, journal)
    }

    fn ages(journal: &Journal) -> Option<Vec<(u128, bool)>> {
        Some(journal.read()?.0.iter().map(|last| (last.ago.as_millis(), last.ever)).collect())
    }

    #[test]
    fn a_torn_record_loses_only_itself() {
        let (_dir, mut journal) = begun();
        journal.append(at(500), &[(FrameIndex(1), at(400))]).unwrap();
        let before = fs::read(&journal.path).unwrap().len();
        journal.append(at(900), &[(FrameIndex(1), at(850))]).unwrap();
        assert_eq!(ages(&journal).unwrap(), [(900, false), (50, true)]);

        let whole = fs::read(&journal.path).unwrap();
        for len in before..whole.len() {
            fs::write(&journal.path, &whole[..len]).unwrap();
            assert_eq!(ages(&journal).unwrap(), [(500, false), (100, true)]);
        }
        fs::write(&journal.path, &whole[..20]).unwrap();
        assert_eq!(journal.load_history(), None);
    }

    #[test]
    fn the_file_does_not_grow_for_ever() {
        let (_dir, mut journal) = begun();
        for n in 1..=500 {
            journal.append(at(n), &[(FrameIndex(0), at(n)); 1000]).unwrap();
        }
        assert!(journal.path.metadata().unwrap().len() < journal.max_len() + 20_000);
        assert_eq!(ages(&journal).unwrap(), [(0, true), (500, false)]);
    }
}
