//! An indexed file, and the reading of its records. [`Indexer`] makes the indexes.
//!
//! While a local file has the stamp that it had when it was indexed, its bytes are trusted. After any change, even
//! `chmod` or a rename, [`Index::read`] checks each frame against its seal. On a remote mount it always checks, since
//! the kernel caches a file's attributes there, and some servers keep no change time.

mod head;
mod indexer;
mod parity;
mod summary;
#[cfg(test)]
pub(crate) mod tests;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::subtitles;
use fuzzycast_common::title::{FrameIndex, Layout, SEAL_BYTES, Timeline};
use fuzzycast_common::wire::Seal;
pub(crate) use head::IndexHead;
pub(crate) use indexer::{Effort, Indexer, Material, NotIndexed, Unsettled};
use parking_lot::Mutex;

use super::Candidate;
use super::mount::{Mount, MountedFile};
use crate::state::{CacheFile, CacheFormat, OpenFile, Stamp, folder};

/// An index, and its timeline, which stays in memory only while someone holds it.
type Indexed = (Index, Arc<Timeline>);

/// A title's parity file. It holds a fingerprint of the title and its stripes, and then each stripe's shards.
#[derive(Clone, Debug)]
pub(crate) struct Parity {
    pub(crate) path: PathBuf,
    /// The file's stamp when its checksum was verified.
    stamp: Stamp,
}

impl Parity {
    const FORMAT: CacheFormat =
        CacheFormat { folder: folder::PARITY, magic: *b"FZPA\x01", max_bytes: u64::MAX };
    /// The offset of the first shard in the file.
    pub(crate) const START: u64 = CacheFile::HEADER + blake3::OUT_LEN as u64;
}

/// Why a title must be indexed again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IndexFault {
    /// The title's file no longer has the bytes that were indexed.
    Overwritten,
    /// The title's index or parity in the state folder has gone or changed.
    LostState,
}

/// A title's open files. Holding them lets viewers finish a title whose file has been deleted or replaced.
#[derive(Debug)]
struct IndexFiles {
    frames: MountedFile,
    seals: OpenFile,
    parity: Option<OpenFile>,
}

/// The mutable part of an [`Index`]. Its lock is never held during disk I/O.
#[derive(Debug, Default)]
struct IndexState {
    /// While the title's file has this stamp, its bytes need no check.
    trusted: Stamp,
    /// Whether the file had a different stamp when the index was loaded.
    is_outdated: bool,
    /// The stamp of the index file, which holds the seals, when its checksum was verified.
    seals: Stamp,
    parity: Option<Parity>,
    files: Option<Arc<IndexFiles>>,
    /// Whether the files have been used since the last call of [`Index::close_if_idle`].
    is_used: bool,
    /// Whether the file may have other bytes, so that even reads for multicast are checked.
    is_suspect: bool,
    fault: Option<IndexFault>,
}

/// Reads one title's records from its file and its index file. The seals, 0.14% of a title, stay on disk.
#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) head: IndexHead,
    pub(crate) path: PathBuf,
    pub(crate) mount: Arc<Mount>,
    /// The index file.
    cache: CacheFile,
    key: PublicKey,
    state: Mutex<IndexState>,
    timeline: Mutex<Weak<Timeline>>,
}

impl Index {
    pub(crate) const FORMAT: CacheFormat = CacheFormat {
        folder: folder::INDEX,
        magic: *b"FZIX\x01",
        max_bytes: Layout::MAX_FRAMES as u64 * SEAL_BYTES as u64 + 1024,
    };

    /// Loads the index of `file` from `cache`. Returns `None` if it is missing, damaged or for a file of another size.
    pub(crate) fn load(
        cache: &CacheFile,
        file: &Candidate,
        key: PublicKey,
        mount: &Arc<Mount>,
    ) -> Option<Indexed> {
        let (seals, contents) = cache.read()?;
        let (head, timeline) = IndexHead::parse(&contents)?;
        let timeline = Arc::new(timeline);
        let index = Self::new(head, cache.clone(), seals.stamp, file, key, Arc::clone(mount))?;
        *index.timeline.lock() = Arc::downgrade(&timeline);
        Some((index, timeline))
    }

    fn new(
        head: IndexHead,
        cache: CacheFile,
        seals: Stamp,
        file: &Candidate,
        key: PublicKey,
        mount: Arc<Mount>,
    ) -> Option<Self> {
        if head.stamp.size != file.stamp.size {
            return None;
        }
        let is_outdated = head.stamp != file.stamp;
        let state = IndexState { trusted: head.stamp, is_outdated, seals, ..IndexState::default() };
        let state = Mutex::new(state);
        let path = file.path.clone();
        Some(Self { head, path, mount, cache, key, state, timeline: Mutex::default() })
    }

    /// Sets the parity file, and closes the open files so that the next read opens it.
    pub(crate) fn set_parity(&self, parity: Option<Parity>) {
        self.state.lock().parity = parity;
        self.close();
    }

    /// Whether the file's stamp had changed when the index was loaded, so that only a sample of it has been checked.
    pub(crate) fn is_outdated(&self) -> bool {
        self.state.lock().is_outdated
    }

    /// Takes over the stamps and open files of `later`, a newer index of the same title and path.
    pub(crate) fn adopt(&self, later: Self) {
        let mut later = later.state.into_inner();
        let mut state = self.state.lock();
        // Keep the old files open for viewers: the path may lead to a new file that differs where it was not sampled.
        if later.is_outdated && state.fault.is_none() && state.files.is_some() {
            std::mem::swap(&mut later.files, &mut state.files);
            later.is_used = true;
        }
        let old = std::mem::replace(&mut *state, later);
        // The old files are closed with the lock released.
        drop(state);
        drop(old);
    }

    /// Opens the title's files now, instead of at the first read.
    pub(crate) fn open_now(&self) -> io::Result<()> {
        self.mount.call(|| self.files().map(drop))
    }

    /// The title's timeline, read from the index file unless it is already in memory.
    pub(crate) fn timeline(&self) -> io::Result<Arc<Timeline>> {
        let mut shared = self.timeline.lock();
        if let Some(timeline) = shared.upgrade() {
            return Ok(timeline);
        }
        let state = self.state.lock();
        let (files, seals) = (state.files.clone(), state.seals);
        drop(state);
        let contents = match files {
            Some(files) => Self::FORMAT.read(&files.seals),
            None => Self::FORMAT.read(&self.open_state_file(&self.cache.path, seals)?),
        };
        let read = contents.and_then(|contents| IndexHead::parse(&contents));
        let read = read.filter(|(head, _)| head.id == self.head.id);
        let (_, timeline) = read.ok_or_else(|| self.fail(IndexFault::LostState))?;
        let timeline = Arc::new(timeline);
        *shared = Arc::downgrade(&timeline);
        Ok(timeline)
    }

    /// Fills `out` from offset `start` of a frame's record, and fails rather than give wrong bytes. Those would stay in
    /// HTTP caches for good, and would be encrypted with a key stream that has already been used.
    pub(crate) fn read(&self, frame: FrameIndex, start: usize, out: &mut [u8]) -> io::Result<()> {
        self.mount.call(|| {
            self.with_files(|files| {
                if !self.mount.is_remote() {
                    self.read_from(files, frame, start, out)?;
                    let stamp = files.frames.stamp_now()?;
                    let state = self.state.lock();
                    if stamp == state.trusted && state.fault.is_none() {
                        return Ok(());
                    }
                }
                let mut record = vec![0; self.head.layout.record_len(frame)];
                self.read_from(files, frame, 0, &mut record)?;
                Seal::verify(&self.key, self.head.id, frame, &record)
                    .map_err(|_| self.fail(IndexFault::Overwritten))?;
                out.copy_from_slice(&record[start..][..out.len()]);
                Ok(())
            })
        })
    }

    /// [`Self::read`] for the whole of a frame's record.
    pub(crate) fn read_record(&self, frame: FrameIndex) -> io::Result<Vec<u8>> {
        let mut record = vec![0; self.head.layout.record_len(frame)];
        self.read(frame, 0, &mut record).map(|()| record)
    }

    /// Like [`Self::read`], but unchecked unless the file is suspect. For plain multicast, which viewers check.
    pub(crate) fn read_unchecked(
        &self,
        frame: FrameIndex,
        start: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        if self.state.lock().is_suspect {
            return self.read(frame, start, out);
        }
        self.with_files(|files| self.read_from(files, frame, start, out))
    }

    /// Fills `out` from `offset` in the parity file. Fails rather than wait to open a title's files on a remote mount.
    pub(crate) fn read_parity(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let files = if self.mount.is_remote() {
            self.state.lock().files.clone().ok_or(io::ErrorKind::WouldBlock)?
        } else {
            self.files()?
        };
        files.parity.as_ref().ok_or(io::ErrorKind::NotFound)?.read_at(out, offset)
    }

    /// Asks the kernel to read a frame's record, and a span of the parity file, into the page cache.
    pub(crate) fn prefetch(&self, frame: FrameIndex, parity: Range<u64>) {
        let Ok(files) = self.files() else { return };
        files.seals.prefetch(self.seal_span(&files, frame));
        files.frames.prefetch(self.head.layout.span(frame));
        if let Some(file) = &files.parity
            && !parity.is_empty()
        {
            file.prefetch(parity);
        }
    }

    /// Makes [`Self::read_unchecked`] check each frame too. Nothing else would notice an overwritten file if its title
    /// has left the library, or if it has not been sampled since its stamp changed.
    pub(crate) fn mark_suspect(&self) {
        self.state.lock().is_suspect = true;
    }

    /// Deletes the index file, unless a later index has replaced it. This forces the title's file to be read again even
    /// if its bytes changed while its stamp did not.
    pub(crate) fn discard(&self) {
        let seals = self.state.lock().seals;
        if OpenFile::open(&self.cache.path).is_ok_and(|file| file.stamp == seals) {
            // If this fails, the next read finds the fault again.
            let _ = std::fs::remove_file(&self.cache.path);
        }
    }

    /// The paths of the title's file, its index and its parity. For subtitles, all are in the state folder.
    pub(crate) fn paths(&self) -> impl Iterator<Item = PathBuf> {
        let parity = self.state.lock().parity.as_ref().map(|parity| parity.path.clone());
        [self.path.clone(), self.cache.path.clone()].into_iter().chain(parity)
    }

    /// The first fault that was found, if any.
    pub(crate) fn fault(&self) -> Option<IndexFault> {
        self.state.lock().fault
    }

    /// Records a fault if the index file or the parity file is open, and has been deleted or changed.
    pub(crate) fn check_state(&self) {
        let files = self.state.lock().files.clone();
        let Some(IndexFiles { seals, parity, .. }) = files.as_deref() else { return };
        if seals.is_lost() || parity.as_ref().is_some_and(OpenFile::is_lost) {
            self.fail(IndexFault::LostState);
        }
    }

    fn close(&self) {
        let files = self.state.lock().files.take();
        drop(files);
    }

    /// Closes the files if they have not been used since the last call. Returns whether they were idle.
    pub(crate) fn close_if_idle(&self) -> bool {
        let is_idle = !std::mem::take(&mut self.state.lock().is_used);
        if is_idle {
            self.close();
        }
        is_idle
    }

    /// Records a fault, and returns an error that describes it.
    pub(crate) fn fail(&self, fault: IndexFault) -> io::Error {
        self.state.lock().fault.get_or_insert(fault);
        io::Error::other(match fault {
            IndexFault::Overwritten => "its file has changed",
            IndexFault::LostState => "its index or parity in the state folder is damaged",
        })
    }

    /// Runs `read` on the open files. A failed system call closes them, in case their mount has been replaced.
    fn with_files(&self, read: impl FnOnce(&IndexFiles) -> io::Result<()>) -> io::Result<()> {
        read(&*self.files()?).inspect_err(|error| {
            if error.raw_os_error().is_some() {
                self.close();
            }
        })
    }

    /// The title's files, which are opened unless they are open already.
    fn files(&self) -> io::Result<Arc<IndexFiles>> {
        let mut state = self.state.lock();
        state.is_used = true;
        if let Some(files) = &state.files {
            return Ok(Arc::clone(files));
        }
        let (seals, parity) = (state.seals, state.parity.clone());
        drop(state);
        let seals = self.open_state_file(&self.cache.path, seals)?;
        let parity = parity.map(|it| self.open_state_file(&it.path, it.stamp)).transpose()?;
        let frames = self.mount.open(&self.path).map_err(|error| match error.kind() {
            // The text of subtitles is kept in the state folder.
            io::ErrorKind::NotFound if self.head.media_type == subtitles::MEDIA_TYPE => {
                self.fail(IndexFault::LostState)
            }
            _ => error,
        })?;
        let opened = Arc::new(IndexFiles { frames, seals, parity });
        // If another thread has opened the files meanwhile, `opened` is closed after the lock is released.
        Ok(Arc::clone(self.state.lock().files.get_or_insert_with(|| Arc::clone(&opened))))
    }

    fn open_state_file(&self, path: &Path, stamp: Stamp) -> io::Result<OpenFile> {
        match OpenFile::open(path) {
            Ok(file) if file.stamp == stamp => Ok(file),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(self.fail(IndexFault::LostState)),
        }
    }

    fn read_from(
        &self,
        files: &IndexFiles,
        frame: FrameIndex,
        start: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        let if_short = |fault| {
            move |error: io::Error| match error.kind() {
                io::ErrorKind::UnexpectedEof => self.fail(fault),
                _ => error,
            }
        };
        let (seal, bytes) = out.split_at_mut(SEAL_BYTES.saturating_sub(start).min(out.len()));
        let offset = self.seal_span(files, frame).start + start as u64;
        files.seals.read_at(seal, offset).map_err(if_short(IndexFault::LostState))?;
        let offset = self.head.layout.span(frame).start + start.saturating_sub(SEAL_BYTES) as u64;
        files.frames.read_at(bytes, offset).map_err(if_short(IndexFault::Overwritten))
    }

    /// Where a frame's seal is in the index file. The seals are the last thing in that file.
    fn seal_span(&self, files: &IndexFiles, frame: FrameIndex) -> Range<u64> {
        let from_end = u64::from(self.head.layout.frame_count() - frame.0) * SEAL_BYTES as u64;
        let start = files.seals.size() - from_end;
        start..start + SEAL_BYTES as u64
    }
}
