//! A title's index: its id, and each frame's seal. Made once, and cached in the state folder.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::{Context, ensure};
use bytes::BufMut;
use fuzzycast_common::sys::read_exact_at;
use fuzzycast_common::title::{FrameIndex, Layout, SEAL_BYTES, Timeline, TitleId};
use fuzzycast_common::units::{BitRate, PlayTime};
use fuzzycast_common::wire::{Fields, FrameDigest, Seal};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::scan::{Candidate, Stamp};
use crate::container;
use crate::state::{Cache, Format, State};

const FORMAT: Format = Format {
    folder: "index",
    magic: *b"FZIX\x01",
    max_bytes: Layout::MAX_FRAMES as u64 * SEAL_BYTES as u64 + 1024,
};

/// An indexed file. The seals stay on disk: they are a seventh of a percent of the library.
#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) source: Candidate,
    pub(crate) id: TitleId,
    pub(crate) layout: Layout,
    pub(crate) duration: PlayTime,
    pub(crate) media_type: String,
    pub(crate) interleaved: bool,
    cache: Cache,
    /// Of the cache's file, when it was checked.
    cache_stamp: Option<Stamp>,
    /// Where the first seal is in the cache's file.
    seals_at: u64,
    /// In memory only while something uses it.
    timeline: Mutex<Weak<Timeline>>,
}

/// A title's file and its index, open for reading.
pub(crate) struct Files {
    pub(crate) frames: File,
    pub(crate) seals: File,
}

impl Index {
    pub(crate) fn cache(state: &State, path: &Path, bitrate: Option<BitRate>, salt: &str) -> Cache {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let bitrate = bitrate.unwrap_or_default().bps().to_be_bytes();
        state.cache(FORMAT, &[path.as_os_str().as_encoded_bytes(), &bitrate, salt.as_bytes()])
    }

    /// The cached index, if it is whole and the file has not changed since.
    pub(super) fn cached(
        state: &State,
        source: &Candidate,
        bitrate: Option<BitRate>,
        salt: &str,
    ) -> Option<(Self, Arc<Timeline>)> {
        Self::load(&Self::cache(state, &source.path, bitrate, salt), source)
    }

    fn load(cache: &Cache, source: &Candidate) -> Option<(Self, Arc<Timeline>)> {
        let cache_stamp = cache.stamp();
        Self::parse(&cache.read()?, cache, source)
            .map(|(index, timeline)| (Self { cache_stamp, ..index }, timeline))
    }

    pub(crate) fn parse(
        contents: &[u8],
        cache: &Cache,
        source: &Candidate,
    ) -> Option<(Self, Arc<Timeline>)> {
        let (cache_stamp, mut fields) = (None, Fields::new(contents));
        let stamp = Stamp { size: fields.u64().ok()?, history: fields.array().ok()? };
        let index = Self {
            source: (stamp == source.stamp).then(|| source.clone())?,
            id: TitleId(fields.array().ok()?),
            layout: Layout::new(stamp.size, fields.u8().ok()?)?,
            duration: PlayTime::from_millis(fields.u32().ok()?),
            interleaved: fields.u8().ok()? != 0,
            media_type: fields.text().ok()?.to_owned(),
            cache: cache.clone(),
            cache_stamp,
            seals_at: Cache::HEADER + (contents.len() - fields.rest().len()) as u64,
            timeline: Mutex::default(),
        };
        let play_times =
            std::iter::from_fn(|| fields.array().ok()).map(|seal| Seal(seal).play_time());
        let timeline = Arc::new(Timeline::new(index.layout, index.duration, play_times.collect())?);
        *index.timeline.lock() = Arc::downgrade(&timeline);
        Some((index, timeline))
    }

    /// Reads the whole file on all cores, and caches the result.
    pub(super) fn build(
        state: &State,
        source: &Candidate,
        bitrate: Option<BitRate>,
        salt: &str,
        progress: &ProgressBar,
    ) -> anyhow::Result<(Self, Arc<Timeline>)> {
        let survey = container::survey(&source.path, bitrate, Layout::FRAME_TIME)?;
        let (timeline, layout) = (&survey.timeline, survey.timeline.layout());
        let digests = digest_frames(&source.path, layout, progress);
        ensure!(Stamp::of(&source.path.metadata()?) == source.stamp, super::UNSETTLED);
        let digests = digests?;

        let id = TitleId::of(timeline, &digests, salt);
        let seal = |(frame, digest): (usize, &FrameDigest)| {
            let frame = FrameIndex(frame as u32);
            Seal::new(state.key(), id, frame, timeline.play_time(frame), *digest).0
        };
        let seals: Vec<_> = digests.par_iter().enumerate().map(seal).collect();

        let mut head = source.stamp.size.to_be_bytes().to_vec();
        head.extend(source.stamp.history);
        head.extend(id.0);
        head.put_u8(layout.full_packets());
        head.put_u32(timeline.duration().as_millis());
        head.put_u8(survey.interleaved.into());
        head.put_u16(survey.media_type.len() as u16);
        head.extend(survey.media_type.as_bytes());
        let cache = Self::cache(state, &source.path, bitrate, salt);
        cache.write([&head[..], seals.as_flattened()].map(Ok))?;
        Self::load(&cache, source).context("its index did not read back")
    }

    /// The title's timeline, read from the cache if it is not in use.
    pub(crate) fn timeline(&self) -> io::Result<Arc<Timeline>> {
        let mut shared = self.timeline.lock();
        let load = || Self::load(&self.cache, &self.source).map(|(_, timeline)| timeline);
        let timeline = shared
            .upgrade()
            .or_else(load)
            .ok_or_else(|| io::Error::other("its index is damaged"))?;
        *shared = Arc::downgrade(&timeline);
        Ok(timeline)
    }

    pub(crate) fn open(&self) -> io::Result<Files> {
        let frames = File::open(&self.source.path)?;
        self.source.check(&frames)?;
        Ok(Files { frames, seals: File::open(self.seals_path())? })
    }

    /// Fills `out` from a place in a frame's record. It fails if the file has changed, since wrong
    /// bytes would stay in a cache for good, and would use a packet's nonce again.
    pub(crate) fn read(
        &self,
        files: &Files,
        frame: FrameIndex,
        start: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        let [seal, bytes] = self.locate(frame, start..start + out.len());
        let (seal_part, frame_part) = out.split_at_mut((seal.end - seal.start) as usize);
        read_exact_at(&files.seals, seal_part, seal.start)?;
        read_exact_at(&files.frames, frame_part, bytes.start)?;
        self.source.check(&files.frames)
    }

    /// Whether its file in the state folder has gone or changed since it was checked.
    pub(crate) fn is_lost(&self) -> bool {
        self.cache.stamp() != self.cache_stamp
    }

    /// Where a span of a frame's record lies: partly in the file of seals, partly in the title's.
    pub(crate) fn locate(&self, frame: FrameIndex, span: Range<usize>) -> [Range<u64>; 2] {
        let (seal, bytes) = (self.seal_span(frame).start, self.layout.span(frame).start);
        let in_seal = |at: usize| seal + at.min(SEAL_BYTES) as u64;
        let in_frame = |at: usize| bytes + at.saturating_sub(SEAL_BYTES) as u64;
        [in_seal(span.start)..in_seal(span.end), in_frame(span.start)..in_frame(span.end)]
    }

    /// The file that holds the seals.
    pub(crate) fn seals_path(&self) -> &Path {
        self.cache.path()
    }

    /// Where a frame's seal lies in that file.
    pub(crate) fn seal_span(&self, frame: FrameIndex) -> Range<u64> {
        let start = self.seals_at + u64::from(frame.0) * SEAL_BYTES as u64;
        start..start + SEAL_BYTES as u64
    }
}

/// Reads rather than maps, since hashing would touch the pages of a file that may shrink.
fn digest_frames(
    path: &Path,
    layout: Layout,
    progress: &ProgressBar,
) -> io::Result<Vec<FrameDigest>> {
    const FRAMES_A_TASK: usize = 256;
    let mut digests = vec![FrameDigest::default(); layout.frames().len()];
    digests.par_chunks_mut(FRAMES_A_TASK).enumerate().try_for_each(|(task, digests)| {
        let first = (task * FRAMES_A_TASK) as u32;
        let start = layout.span(FrameIndex(first)).start;
        let (mut file, mut buffer) = (File::open(path)?, vec![0; layout.frame_bytes()]);
        file.seek(io::SeekFrom::Start(start))?;
        for (digest, frame) in digests.iter_mut().zip(first..) {
            let bytes = &mut buffer[..layout.frame_len(FrameIndex(frame))];
            file.read_exact(bytes)?;
            *digest = FrameDigest::of(bytes);
        }
        progress.inc(file.stream_position()? - start);
        io::Result::Ok(())
    })?;
    Ok(digests)
}
