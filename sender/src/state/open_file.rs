//! Files that are held open, and whether they still have the bytes that they had.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use fuzzycast_common::sys;
use fuzzycast_common::wire::Fields;

/// A fingerprint of a file's metadata, which changes whenever the file's bytes may have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) size: u64,
    /// A hash of the modification time and, on Unix, the change time.
    pub(crate) times_hash: [u8; 16],
}

impl Stamp {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        let modified = metadata.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH);
        let mut hasher = blake3::Hasher::new();
        hasher.update(&modified.unwrap_or_default().as_nanos().to_be_bytes());
        // A copy can put the old size and modification time back, but not the change time.
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            hasher.update(&metadata.ctime().to_be_bytes());
            hasher.update(&metadata.ctime_nsec().to_be_bytes());
        }
        let mut times_hash = [0; 16];
        hasher.finalize_xof().fill(&mut times_hash);
        Self { size: metadata.len(), times_hash }
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        [&self.size.to_be_bytes()[..], &self.times_hash].concat()
    }

    pub(crate) fn decode(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self { size: fields.u64().ok()?, times_hash: fields.array().ok()? })
    }
}

/// A file system, by the number that the kernel gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Device(pub(crate) u64);

impl Device {
    /// Packs a major and a minor number as Linux's makedev(3) does.
    pub(crate) fn on_linux(major: u32, minor: u32) -> Self {
        let (major, minor) = (u64::from(major), u64::from(minor));
        Self((major >> 12) << 44 | (minor >> 8) << 20 | (major & 0xfff) << 8 | minor & 0xff)
    }
}

/// A file's identity, which is equal for every path and link to the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    pub(crate) device: Device,
    inode: u64,
}

impl FileId {
    #[cfg(unix)]
    pub(crate) fn of(metadata: &Metadata) -> Option<Self> {
        use std::os::unix::fs::MetadataExt;
        Some(Self { device: Device(metadata.dev()), inode: metadata.ino() })
    }

    #[cfg(not(unix))]
    pub(crate) fn of(_: &Metadata) -> Option<Self> {
        None
    }
}

/// An open file, which any thread may read.
#[derive(Debug)]
pub(crate) struct OpenFile {
    pub(crate) path: PathBuf,
    /// The file's stamp when it was opened.
    pub(crate) stamp: Stamp,
    file: File,
}

impl OpenFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { path: path.to_owned(), stamp: Stamp::of(&file.metadata()?), file })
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

    /// The open file's current stamp, even if it has been deleted.
    pub(crate) fn stamp_now(&self) -> io::Result<Stamp> {
        self.file.metadata().map(|metadata| Stamp::of(&metadata))
    }

    /// Whether the file at `path` has been changed, replaced or deleted since it was opened, or cannot be reached.
    pub(crate) fn is_lost(&self) -> bool {
        !self.path.metadata().is_ok_and(|metadata| Stamp::of(&metadata) == self.stamp)
    }
}
