//! Files that are held open, and whether they still have the bytes that they had.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use fuzzycast_common::sys;

/// Changes whenever a file's bytes may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) size: u64,
    pub(crate) history: [u8; 16],
}

impl Stamp {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        let modified =
            metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let mut hasher = blake3::Hasher::new();
        hasher.update(&modified.unwrap_or_default().as_nanos().to_be_bytes());
        // A copy can put the old size and modification time back, but not the change time.
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            hasher
                .update(&metadata.ctime().to_be_bytes())
                .update(&metadata.ctime_nsec().to_be_bytes());
        }
        let mut history = [0; 16];
        hasher.finalize_xof().fill(&mut history);
        Self { size: metadata.len(), history }
    }
}

/// What has become of a held file's bytes, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Condition {
    /// They are as they were, though the file may have been deleted, moved or replaced.
    Intact,
    /// It has been touched, and has the same size.
    Doubtful,
    Spoilt,
}

/// An open file, which any thread may read.
#[derive(Debug)]
pub(crate) struct Held {
    pub(crate) path: PathBuf,
    /// When it was opened.
    pub(crate) stamp: Stamp,
    modified: Option<SystemTime>,
    file: File,
}

impl Held {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        let (stamp, modified) = (Stamp::of(&metadata), metadata.modified().ok());
        Ok(Self { path: path.to_owned(), stamp, modified, file })
    }

    pub(crate) fn size(&self) -> u64 {
        self.stamp.size
    }

    pub(crate) fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        sys::read_exact_at(&self.file, buffer, offset)
    }

    /// Asks the disk for a span that will soon be read.
    pub(crate) fn prefetch(&self, span: Range<u64>) {
        sys::prefetch(&self.file, span);
    }

    fn stamp_at_path(&self) -> Option<Stamp> {
        self.path.metadata().ok().map(|metadata| Stamp::of(&metadata))
    }

    /// Whether its path no longer leads to what it was.
    pub(crate) fn is_lost(&self) -> bool {
        self.stamp_at_path() != Some(self.stamp)
    }

    pub(crate) fn condition(&self) -> Condition {
        let Ok(metadata) = self.file.metadata() else { return Condition::Spoilt };
        match Stamp::of(&metadata) {
            now if now == self.stamp => Condition::Intact,
            now if now.size != self.stamp.size => Condition::Spoilt,
            now if self.stamp_at_path() == Some(now) => Condition::Doubtful,
            // Losing its name changes a file's stamp, but not the time when it was last written.
            _ if metadata.modified().ok() == self.modified => Condition::Intact,
            _ => Condition::Spoilt,
        }
    }

    /// Fails unless it is intact.
    pub(crate) fn check(&self) -> io::Result<()> {
        match self.condition() {
            Condition::Intact => Ok(()),
            _ => Err(io::Error::other("its file has changed")),
        }
    }
}
