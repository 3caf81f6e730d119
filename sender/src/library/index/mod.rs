//! An indexed file, and the reading of its records.
//!
//! While a local file has the stamp that it had when it was indexed, its bytes are trusted. After any change,
//! even `chmod` or a new name, [`Index::read`] checks each frame against its seal. On a remote mount it always
//! does, since the kernel caches a file's attributes there, and some servers keep no change time.

mod summary;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::subtitles;
use fuzzycast_common::title::{FrameIndex, Layout, SEAL_BYTES, Timeline};
use fuzzycast_common::wire::Seal;
use parking_lot::Mutex;

use super::head::Head;
use super::mount::{Mount, MountedFile};
use super::{Candidate, Parity};
use crate::state::{Cache, Format, OpenFile, Stamp};

/// Why a title must be indexed again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// Its file no longer has its bytes.
    Overwritten,
    /// Its index or its parity in the state folder has gone or changed.
    LostState,
}

/// A title's open files. They keep its bytes for its viewers after it has been deleted or replaced.
#[derive(Debug)]
struct Files {
    frames: MountedFile,
    seals: OpenFile,
    parity: Option<OpenFile>,
}

/// What changes in an index's life. Its lock is never held over a disk.
#[derive(Debug)]
struct Access {
    /// The stamp with which the file is known to have the title's bytes.
    trusted: Stamp,
    /// Whether it had another when the index was loaded.
    is_outdated: bool,
    /// The stamp with which the index's own file passed its checksum.
    seals: Stamp,
    parity: Option<Parity>,
    files: Option<Arc<Files>>,
    /// Whether the files have been used since [`Index::close_if_idle`] last looked.
    is_used: bool,
    /// Whether the file is expected to change, so that even multicast is checked.
    is_suspect: bool,
    fault: Option<Fault>,
}

/// The seals stay on disk: they are a seventh of a percent of the library.
#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) head: Head,
    pub(crate) path: PathBuf,
    pub(crate) mount: Arc<Mount>,
    pub(super) cache: Cache,
    key: PublicKey,
    access: Mutex<Access>,
    /// In memory only while something uses it.
    timeline: Mutex<Weak<Timeline>>,
}

impl Index {
    pub(crate) const FORMAT: Format = Format {
        folder: "index",
        magic: *b"FZIX\x01",
        max_bytes: Layout::MAX_FRAMES as u64 * SEAL_BYTES as u64 + 1024,
    };

    /// The cached index of a file, if it is whole and for a file of this size.
    pub(crate) fn load(
        cache: &Cache,
        file: &Candidate,
        key: PublicKey,
        mount: &Arc<Mount>,
    ) -> Option<(Self, Arc<Timeline>)> {
        let (seals, contents) = cache.read()?;
        let (head, timeline) = Head::parse(&contents)?;
        let (timeline, seals) = (Arc::new(timeline), (cache.clone(), seals.stamp));
        let index =
            Self::new(head, seals, file, key, Arc::clone(mount), Arc::downgrade(&timeline))?;
        Some((index, timeline))
    }

    fn new(
        head: Head,
        (cache, seals): (Cache, Stamp),
        file: &Candidate,
        key: PublicKey,
        mount: Arc<Mount>,
        timeline: Weak<Timeline>,
    ) -> Option<Self> {
        let access = Access {
            trusted: head.stamp,
            is_outdated: head.stamp != file.stamp,
            seals,
            parity: None,
            files: None,
            is_used: false,
            is_suspect: false,
            fault: None,
        };
        (head.stamp.size == file.stamp.size).then(|| Self {
            head,
            path: file.path.clone(),
            mount,
            cache,
            key,
            access: Mutex::new(access),
            timeline: Mutex::new(timeline),
        })
    }

    /// Sets the parity file, and closes the open files so that the next read opens it.
    pub(crate) fn set_parity(&self, parity: Option<Parity>) {
        self.access.lock().parity = parity;
        self.close();
    }

    /// Whether its file's stamp had changed when it was loaded, so that only a sample of it has been read.
    pub(crate) fn is_outdated(&self) -> bool {
        self.access.lock().is_outdated
    }

    /// Takes over what a later index of the same title and path knows of their files.
    pub(crate) fn adopt(&self, later: Self) {
        let (mut later, mut access) = (later.access.into_inner(), self.access.lock());
        // The path may lead to a new file that differs where it was not sampled. Viewers need the old one.
        if later.is_outdated && access.fault.is_none() && access.files.is_some() {
            std::mem::swap(&mut later.files, &mut access.files);
            later.is_used = true;
        }
        let old = std::mem::replace(&mut *access, later);
        drop(access);
        drop(old);
    }

    /// Opens its files now, and not at the first read.
    pub(crate) fn open_now(&self) -> io::Result<()> {
        self.mount.call(|| self.files().map(drop))
    }

    /// The title's timeline, read from the cache if it is not in use.
    pub(crate) fn timeline(&self) -> io::Result<Arc<Timeline>> {
        let mut shared = self.timeline.lock();
        if let Some(timeline) = shared.upgrade() {
            return Ok(timeline);
        }
        let access = self.access.lock();
        let (files, seals) = (access.files.clone(), access.seals);
        drop(access);
        let contents = match files {
            Some(files) => Self::FORMAT.read(&files.seals),
            None => Self::FORMAT.read(&self.open_state(self.cache.path(), seals)?),
        };
        let read = contents.and_then(|contents| Head::parse(&contents));
        let (_, timeline) = read
            .filter(|(head, _)| head.id == self.head.id)
            .ok_or_else(|| self.fail(Fault::LostState))?;
        let timeline = Arc::new(timeline);
        *shared = Arc::downgrade(&timeline);
        Ok(timeline)
    }

    /// Fills `out` from a place in a frame's record, with the right bytes or not at all. Wrong ones would stay
    /// in a cache for good, and would be encrypted with a key stream that has been used.
    pub(crate) fn read(&self, frame: FrameIndex, start: usize, out: &mut [u8]) -> io::Result<()> {
        self.mount.call(|| {
            self.with_files(|files| {
                if !self.mount.is_remote() {
                    self.read_from(files, frame, start, out)?;
                    let (stamp, access) = (files.frames.stamp_now()?, self.access.lock());
                    if stamp == access.trusted && access.fault.is_none() {
                        return Ok(());
                    }
                }
                let mut record = vec![0; self.head.layout.record_len(frame)];
                self.read_from(files, frame, 0, &mut record)?;
                Seal::verify(&self.key, self.head.id, frame, &record)
                    .map_err(|_| self.fail(Fault::Overwritten))?;
                out.copy_from_slice(&record[start..][..out.len()]);
                Ok(())
            })
        })
    }

    /// The same without the check, for bytes that go straight to viewers, who make it themselves.
    pub(crate) fn read_unchecked(
        &self,
        frame: FrameIndex,
        start: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        if self.access.lock().is_suspect {
            return self.read(frame, start, out);
        }
        self.with_files(|files| self.read_from(files, frame, start, out))
    }

    /// Fills `out` from a place in the parity's file. It never waits for a remote mount.
    pub(crate) fn read_parity(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let files = match self.mount.is_remote() {
            true => self.access.lock().files.clone().ok_or(io::ErrorKind::WouldBlock)?,
            false => self.files()?,
        };
        files.parity.as_ref().ok_or(io::ErrorKind::NotFound)?.read_at(out, offset)
    }

    /// Asks the disk for a frame's record, and for a span of the parity's file.
    pub(crate) fn prefetch(&self, frame: FrameIndex, parity: Range<u64>) {
        let Ok(files) = self.files() else { return };
        files.seals.prefetch(self.seal_span(&files, frame));
        files.frames.prefetch(self.head.layout.span(frame));
        if let Some(file) = files.parity.as_ref().filter(|_| !parity.is_empty()) {
            file.prefetch(parity);
        }
    }

    /// Makes reads for multicast check each frame too. Nothing else would notice other bytes in the file of a
    /// title that has left the library, or that has not been sampled since it changed.
    pub(crate) fn suspect(&self) {
        self.access.lock().is_suspect = true;
    }

    /// Deletes it from the state folder, unless a later index has taken its place. A file that has other bytes
    /// under the same stamp is then read again.
    pub(crate) fn discard(&self) {
        let seals = self.access.lock().seals;
        if OpenFile::open(self.cache.path()).is_ok_and(|file| file.stamp == seals) {
            // If this fails, the next read finds the fault again.
            let _ = std::fs::remove_file(self.cache.path());
        }
    }

    /// The files that it reads. Those of subtitles are all in the state folder.
    pub(crate) fn paths(&self) -> impl Iterator<Item = PathBuf> {
        let parity = self.access.lock().parity.as_ref().map(|parity| parity.path.clone());
        [self.path.clone(), self.cache.path().to_owned()].into_iter().chain(parity)
    }

    /// What reading has found to be wrong.
    pub(crate) fn fault(&self) -> Option<Fault> {
        self.access.lock().fault
    }

    /// Looks whether those of its files in the state folder that are open have gone or changed.
    pub(crate) fn check_state(&self) {
        let files = self.access.lock().files.clone();
        if files.is_some_and(|files| files.has_lost_state()) {
            self.fail(Fault::LostState);
        }
    }

    fn close(&self) {
        let files = self.access.lock().files.take();
        drop(files);
    }

    /// Closes its files if they have not been used since the last call, and says whether that is so.
    pub(crate) fn close_if_idle(&self) -> bool {
        let is_idle = !std::mem::take(&mut self.access.lock().is_used);
        if is_idle {
            self.close();
        }
        is_idle
    }

    /// Notes a fault, and returns the error for whoever met it.
    pub(crate) fn fail(&self, fault: Fault) -> io::Error {
        self.access.lock().fault.get_or_insert(fault);
        io::Error::other(match fault {
            Fault::Overwritten => "its file has changed",
            Fault::LostState => "its index or parity in the state folder is damaged",
        })
    }

    /// After a failed system call the files are opened again, since their mount may have been made anew.
    fn with_files(&self, read: impl FnOnce(&Files) -> io::Result<()>) -> io::Result<()> {
        read(&*self.files()?).inspect_err(|error| {
            if error.raw_os_error().is_some() {
                self.close();
            }
        })
    }

    fn files(&self) -> io::Result<Arc<Files>> {
        let mut access = self.access.lock();
        access.is_used = true;
        if let Some(files) = &access.files {
            return Ok(Arc::clone(files));
        }
        let (seals, parity) = (access.seals, access.parity.clone());
        drop(access);
        let opened = Arc::new(self.open(seals, parity)?);
        Ok(Arc::clone(self.access.lock().files.get_or_insert_with(|| Arc::clone(&opened))))
    }

    fn open(&self, seals: Stamp, parity: Option<Parity>) -> io::Result<Files> {
        let seals = self.open_state(self.cache.path(), seals)?;
        let parity = parity.map(|it| self.open_state(&it.path, it.stamp)).transpose()?;
        let frames = self.mount.open(&self.path).map_err(|error| match error.kind() {
            // The text of subtitles is kept in the state folder.
            io::ErrorKind::NotFound if self.head.media_type == subtitles::MEDIA_TYPE => {
                self.fail(Fault::LostState)
            }
            _ => error,
        })?;
        Ok(Files { frames, seals, parity })
    }

    fn open_state(&self, path: &Path, stamp: Stamp) -> io::Result<OpenFile> {
        match OpenFile::open(path) {
            Ok(file) if file.stamp == stamp => Ok(file),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(self.fail(Fault::LostState)),
        }
    }

    fn read_from(
        &self,
        files: &Files,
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
        files.seals.read_at(seal, offset).map_err(if_short(Fault::LostState))?;
        let offset = self.head.layout.span(frame).start + start.saturating_sub(SEAL_BYTES) as u64;
        files.frames.read_at(bytes, offset).map_err(if_short(Fault::Overwritten))
    }

    /// The seals end their file.
    fn seal_span(&self, files: &Files, frame: FrameIndex) -> Range<u64> {
        let from_end = u64::from(self.head.layout.frame_count() - frame.0) * SEAL_BYTES as u64;
        let start = files.seals.size() - from_end;
        start..start + SEAL_BYTES as u64
    }
}

impl Files {
    fn has_lost_state(&self) -> bool {
        self.seals.is_lost() || self.parity.as_ref().is_some_and(OpenFile::is_lost)
    }
}
