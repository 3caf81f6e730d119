//! Gives files their indexes: from the cache where it can, and else by reading them on all cores.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use fuzzycast_common::program::Stop;
use fuzzycast_common::title::{FrameIndex, Layout, Timeline, TitleId};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{FrameDigest, Seal};
use rayon::prelude::*;

use super::head::Head;
use super::{Candidate, Index, Mounts, Subtitles, UNSETTLED};
use crate::container::{self, Survey};
use crate::state::{Cache, OpenFile, State, is_key_or_secret};

/// A file whose stamp has changed is taken to be the same if this many frames are, spread from end to end.
const SAMPLES: u32 = 8;

/// How much reading a title may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Only its index in the state folder, and a sample of its frames.
    Cached,
    /// All of the file, unless it has the stamp that its index says.
    Full,
}

/// With [`Effort::Cached`], the state folder lacks what a title needs.
#[derive(Debug, thiserror::Error)]
#[error("it is not indexed")]
pub(crate) struct NotIndexed;

/// A file has changed since it was scanned.
#[derive(Debug, thiserror::Error)]
#[error("{UNSETTLED}")]
pub(crate) struct Unsettled;

pub(crate) struct Indexer<'a> {
    pub(crate) state: &'a State,
    pub(crate) mounts: &'a Mounts,
    pub(crate) effort: Effort,
    pub(crate) stop: &'a Stop,
    /// Rises as files are read.
    pub(crate) read_bytes: &'a AtomicU64,
}

impl Indexer<'_> {
    /// `salt` makes the file another title than it would be without.
    pub(crate) fn film(
        &self,
        file: &Candidate,
        bitrate: Option<BitRate>,
        salt: &str,
    ) -> anyhow::Result<(Index, Arc<Timeline>)> {
        self.index(file, bitrate, salt, self.effort, || {
            Ok(container::survey(&file.path, bitrate, Layout::FRAME_TIME)?)
        })
    }

    /// The title is their WebVTT, which is kept in the state folder.
    pub(crate) fn subtitles(
        &self,
        name: &str,
        subtitles: &Subtitles,
    ) -> anyhow::Result<(Index, Arc<Timeline>)> {
        let file = subtitles.store(self.state)?;
        self.index(&file, None, name, Effort::Full, || Ok(subtitles.survey()))
    }

    /// Copies the index of a film's old path, if there is one, to its new path. Like any other, it is trusted
    /// only as far as the file's stamp or its seals bear it out. The old one may still serve viewers.
    pub(crate) fn copy_index(
        &self,
        from: &Path,
        to: &Path,
        bitrate: Option<BitRate>,
    ) -> anyhow::Result<()> {
        let Some((_, contents)) = self.cache(from, bitrate, "")?.read() else { return Ok(()) };
        self.cache(to, bitrate, "")?.write([Ok(contents)])
    }

    fn cache(&self, path: &Path, bitrate: Option<BitRate>, salt: &str) -> io::Result<Cache> {
        let path = std::path::absolute(path)?;
        let bitrate = bitrate.unwrap_or_default().bps().to_be_bytes();
        let subject = [path.as_os_str().as_encoded_bytes(), &bitrate, salt.as_bytes()];
        Ok(self.state.cache(Index::FORMAT, &subject))
    }

    fn index(
        &self,
        file: &Candidate,
        bitrate: Option<BitRate>,
        salt: &str,
        effort: Effort,
        survey: impl FnOnce() -> anyhow::Result<Survey>,
    ) -> anyhow::Result<(Index, Arc<Timeline>)> {
        let cache = self.cache(&file.path, bitrate, salt)?;
        let mount = self.mounts.of(file.device())?;
        ensure!(mount.call(|| Candidate::at(file.path.clone()))?.stamp == file.stamp, Unsettled);
        let load = || Index::load(&cache, file, self.state.key().public(), &mount);
        match load() {
            Some(found) if !found.0.is_outdated() => return Ok(found),
            Some(found) if effort == Effort::Cached => return sample(&found.0).map(|()| found),
            _ => self.handle_miss(&cache, effort)?,
        }
        let frames = OpenFile::open(&file.path)?;
        ensure!(frames.stamp == file.stamp, Unsettled);
        let mut start = vec![0; frames.size().min(64) as usize];
        frames.read_at(&mut start, 0)?;
        ensure!(!is_key_or_secret(&start), "it is a sender's key or a secret");
        self.write(&cache, &frames, &survey()?, salt)?;
        Ok(load().ok_or_else(|| io::Error::other("its index did not read back"))?)
    }

    /// A cache lacks what is needed. Fails unless it is to be made now.
    pub(super) fn handle_miss(&self, cache: &Cache, effort: Effort) -> anyhow::Result<()> {
        use io::ErrorKind::{NotFound, PermissionDenied};
        // If open files have run out, for one, it may be there after all.
        if let Err(error) = OpenFile::open(cache.path())
            && ![NotFound, PermissionDenied].contains(&error.kind())
        {
            return Err(error).with_context(|| format!("cannot read {}", cache.path().display()));
        }
        ensure!(effort == Effort::Full, NotIndexed);
        Ok(())
    }

    fn write(
        &self,
        cache: &Cache,
        file: &OpenFile,
        survey: &Survey,
        salt: &str,
    ) -> anyhow::Result<()> {
        let Survey { timeline, media_type, interleaved } = survey;
        let digests = self.digest_frames(file, timeline.layout());
        ensure!(!file.is_lost(), Unsettled);
        let digests = digests?;
        let head = Head {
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
        cache.write([&head.encode()[..], seals.as_flattened()].map(Ok))
    }

    fn digest_frames(&self, file: &OpenFile, layout: Layout) -> io::Result<Vec<FrameDigest>> {
        /// Few system calls, and still within a core's own cache.
        const READ_BYTES: usize = 256 << 10;
        let frames_a_read = READ_BYTES / layout.frame_bytes();
        let mut digests = vec![FrameDigest::default(); layout.frames().len()];
        let reads = digests.par_chunks_mut(frames_a_read).enumerate();
        reads.try_for_each_init(Vec::new, |bytes, (place, digests)| {
            self.carry_on()?;
            let start = layout.span(FrameIndex((place * frames_a_read) as u32)).start;
            let len = (layout.size() - start).min((frames_a_read * layout.frame_bytes()) as u64);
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

    /// Fails once it has been asked to stop.
    pub(crate) fn carry_on(&self) -> io::Result<()> {
        if self.stop.requested() { Err(io::Error::other("indexing was stopped")) } else { Ok(()) }
    }
}

/// Fails unless a few of the frames in an index's file match their seals.
fn sample(index: &Index) -> anyhow::Result<()> {
    let layout = index.head.layout;
    for place in 0..SAMPLES {
        let frame = FrameIndex((layout.frame_count() - 1) * place / (SAMPLES - 1));
        let read = index.read(frame, 0, &mut vec![0; layout.record_len(frame)]);
        ensure!(index.fault().is_none(), NotIndexed);
        read?;
    }
    Ok(())
}
