//! Gives a file its index: from the state folder if it is there, and otherwise by reading the file on all cores.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use fuzzycast_common::program::Stop;
use fuzzycast_common::title::{FrameIndex, Layout, TitleId};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{FrameDigest, Seal};
use rayon::prelude::*;

use super::{Index, IndexHead, Indexed};
use crate::container::{Survey, SurveyError, survey};
use crate::library::errors::UNSETTLED;
use crate::library::{Candidate, Mounts, Subtitles};
use crate::state::{CacheFile, OpenFile, State, is_key_or_secret};

/// A file whose stamp has changed keeps its index if this many frames, spread evenly over it, match their seals.
const SAMPLES: u32 = 8;

/// How much an [`Indexer`] may read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Only the index in the state folder, and a sample of the frames if the file's stamp has changed.
    Cached,
    /// The whole file, unless its stamp is the one in its index.
    Full,
}

impl Effort {
    /// Called when `cache` is unusable. Succeeds if the caller should rebuild it, which takes [`Self::Full`].
    pub(super) fn check_may_rebuild(self, cache: &CacheFile) -> anyhow::Result<()> {
        use io::ErrorKind::{NotFound, PermissionDenied};
        // The cache may be intact but impossible to open, as when the process is out of file descriptors.
        if let Err(error) = OpenFile::open(&cache.path)
            && ![NotFound, PermissionDenied].contains(&error.kind())
        {
            return Err(error).with_context(|| format!("cannot read {}", cache.path.display()));
        }
        ensure!(self == Self::Full, NotIndexed);
        Ok(())
    }
}

/// The error under [`Effort::Cached`] when the state folder has no usable index or parity for a title.
#[derive(Debug, thiserror::Error)]
#[error("it is not indexed")]
pub(crate) struct NotIndexed;

/// The error when a file has changed since it was scanned.
#[derive(Debug, thiserror::Error)]
#[error("{UNSETTLED}")]
pub(crate) struct Unsettled;

/// What one title is made from. `salt` goes into the title's id, so that the same bytes can be several titles.
#[derive(Clone, Copy)]
pub(crate) enum Material<'a> {
    /// A film or a story's portion, with its `--bitrate`.
    Film { file: &'a Candidate, bitrate: Option<BitRate>, salt: &'a str },
    /// A subtitle track, already converted to WebVTT.
    Subtitles { text: &'a Subtitles, salt: &'a str },
}

impl Material<'_> {
    pub(crate) fn survey(self) -> Result<Survey, SurveyError> {
        match self {
            Self::Film { file, bitrate, .. } => survey(&file.path, bitrate, Layout::FRAME_TIME),
            Self::Subtitles { text, .. } => Ok(text.survey()),
        }
    }
}

pub(crate) struct Indexer<'a> {
    pub(crate) state: &'a State,
    pub(crate) mounts: &'a Mounts,
    pub(crate) effort: Effort,
    pub(crate) stop: &'a Stop,
    /// Counts the bytes read, for the progress display.
    pub(crate) read_bytes: &'a AtomicU64,
}

impl Indexer<'_> {
    /// Copies a moved film's index, if it has one, from its old path to its new path. The copy is checked against the
    /// file like any cached index. The original stays, since it may still serve viewers.
    pub(crate) fn copy_index(
        &self,
        from: &Path,
        to: &Path,
        bitrate: Option<BitRate>,
    ) -> anyhow::Result<()> {
        let Some((_, contents)) = self.cache(from, bitrate, "")?.read() else { return Ok(()) };
        self.cache(to, bitrate, "")?.write([Ok(contents)])
    }

    fn cache(&self, path: &Path, bitrate: Option<BitRate>, salt: &str) -> io::Result<CacheFile> {
        let path = std::path::absolute(path)?;
        let bitrate = bitrate.unwrap_or_default().bps().to_be_bytes();
        let subject = [path.as_os_str().as_encoded_bytes(), &bitrate, salt.as_bytes()];
        Ok(self.state.cache(Index::FORMAT, &subject))
    }

    /// Gives a title its index. Subtitles are first stored in the state folder, and that copy is indexed.
    pub(crate) fn index(&self, material: Material<'_>) -> anyhow::Result<Indexed> {
        let state = self.state;
        let (file, bitrate, salt, effort) = match material {
            Material::Film { file, bitrate, salt } => (file, bitrate, salt, self.effort),
            Material::Subtitles { text, salt } => (&text.store(state)?, None, salt, Effort::Full),
        };
        let cache = self.cache(&file.path, bitrate, salt)?;
        let mount = self.mounts.of(file.device())?;
        ensure!(mount.call(|| Candidate::at(file.path.clone()))?.stamp == file.stamp, Unsettled);
        let load = || Index::load(&cache, file, state.key().public(), &mount);
        match load() {
            Some(hit) if !hit.0.is_outdated() => return Ok(hit),
            Some(hit) if effort == Effort::Cached => return sample(&hit.0).map(|()| hit),
            _ => effort.check_may_rebuild(&cache)?,
        }
        let frames = OpenFile::open(&file.path)?;
        ensure!(frames.stamp == file.stamp, Unsettled);
        let mut start = vec![0; frames.size().min(64) as usize];
        frames.read_at(&mut start, 0)?;
        ensure!(!is_key_or_secret(&start), "it is a sender's key or a secret");
        cache.write(self.build(&frames, &material.survey()?, salt)?.map(Ok))?;
        Ok(load().ok_or_else(|| io::Error::other("its index did not read back"))?)
    }

    /// Reads the whole file, and returns the two parts of its index: the head and the seals.
    fn build(&self, file: &OpenFile, survey: &Survey, salt: &str) -> anyhow::Result<[Vec<u8>; 2]> {
        let Survey { timeline, media_type, interleaved } = survey;
        let digests = self.digest_frames(file, timeline.layout());
        ensure!(!file.is_lost(), Unsettled);
        let digests = digests?;
        let head = IndexHead {
            stamp: file.stamp,
            id: TitleId::of(timeline, &digests, salt),
            layout: timeline.layout(),
            duration: timeline.duration(),
            interleaved: *interleaved,
            media_type: (*media_type).into(),
        };
        let seal = |(frame, digest): (usize, &FrameDigest)| {
            let frame = FrameIndex(frame as u32);
            Seal::new(self.state.key(), head.id, frame, timeline.play_time(frame), *digest).0
        };
        let seals: Vec<_> = digests.par_iter().enumerate().map(seal).collect();
        Ok([head.encode(), seals.into_flattened()])
    }

    fn digest_frames(&self, file: &OpenFile, layout: Layout) -> io::Result<Vec<FrameDigest>> {
        /// Large enough to need few system calls, and small enough for a core's own cache.
        const READ_BYTES: usize = 256 << 10;
        let frames_per_read = READ_BYTES / layout.frame_bytes();
        let mut digests = vec![FrameDigest::default(); layout.frames().len()];
        let reads = digests.par_chunks_mut(frames_per_read).enumerate();
        reads.try_for_each_init(Vec::new, |bytes, (place, digests)| {
            self.check_stop()?;
            let start = layout.span(FrameIndex((place * frames_per_read) as u32)).start;
            let len = (layout.size() - start).min((frames_per_read * layout.frame_bytes()) as u64);
            bytes.resize(len as usize, 0);
            file.read_at(bytes, start)?;
            for (digest, frame) in digests.iter_mut().zip(bytes.chunks(layout.frame_bytes())) {
                *digest = FrameDigest::of(frame);
            }
            self.read_bytes.fetch_add(len, Relaxed);
            io::Result::Ok(())
        })?;
        Ok(digests)
    }

    /// Fails if a stop has been requested.
    pub(crate) fn check_stop(&self) -> io::Result<()> {
        if self.stop.requested() { Err(io::Error::other("indexing was stopped")) } else { Ok(()) }
    }
}

/// Fails unless [`SAMPLES`] frames of the index's file match their seals.
fn sample(index: &Index) -> anyhow::Result<()> {
    let last = index.head.layout.frame_count() - 1;
    for place in 0..SAMPLES {
        let read = index.read_record(FrameIndex(last * place / (SAMPLES - 1)));
        ensure!(index.fault().is_none(), NotIndexed);
        read?;
    }
    Ok(())
}
