//! Gives files their indexes: from the cache where it can, and else by reading them on all cores.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use fuzzycast_common::program::Stop;
use fuzzycast_common::title::{FrameIndex, Layout, Timeline, TitleId};
use fuzzycast_common::units::BitRate;
use fuzzycast_common::wire::{FrameDigest, Seal};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rayon::prelude::*;

use super::index::Head;
use super::{Candidate, Index, Subtitles, UNSETTLED};
use crate::container::{self, Survey};
use crate::state::{Cache, Held, State};

pub(crate) struct Indexer<'a> {
    pub(crate) state: &'a State,
    stop: &'a Stop,
    pub(super) progress: ProgressBar,
}

impl<'a> Indexer<'a> {
    /// A terminal gets a progress bar for that many bytes, until the indexer is dropped.
    pub(crate) fn new(state: &'a State, stop: &'a Stop, bytes: u64) -> Self {
        let style = ProgressStyle::with_template(
            "indexing {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        );
        let progress = ProgressBar::new(bytes)
            .with_style(style.expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        progress.enable_steady_tick(Duration::from_millis(200));
        Self { state, stop, progress }
    }

    /// `salt` makes the file another title than it would be without.
    pub(crate) fn film(
        &self,
        file: &Candidate,
        bitrate: Option<BitRate>,
        salt: &str,
    ) -> anyhow::Result<(Index, Arc<Timeline>)> {
        self.index(file, bitrate, salt, || {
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
        self.progress.inc_length(file.stamp.size);
        self.index(&file, None, name, || Ok(subtitles.survey()))
    }

    fn index(
        &self,
        file: &Candidate,
        bitrate: Option<BitRate>,
        salt: &str,
        survey: impl FnOnce() -> anyhow::Result<Survey>,
    ) -> anyhow::Result<(Index, Arc<Timeline>)> {
        let path = std::path::absolute(&file.path)?;
        let bitrate = bitrate.unwrap_or_default().bps().to_be_bytes();
        let subject = [path.as_os_str().as_encoded_bytes(), &bitrate, salt.as_bytes()];
        let (cache, unread) = (self.state.cache(Index::FORMAT, &subject), || {
            self.progress.dec_length(file.stamp.size)
        });
        let frames = Held::open(&file.path)?;
        ensure!(frames.stamp == file.stamp, UNSETTLED);
        Index::load(&cache, frames).inspect(|_| unread()).or_else(|frames| {
            let written = survey().and_then(|survey| self.write(&cache, &frames, &survey, salt));
            written.inspect_err(|_| unread())?;
            Index::load(&cache, frames).map_err(|_| anyhow!("its index did not read back"))
        })
    }

    fn write(&self, cache: &Cache, file: &Held, survey: &Survey, salt: &str) -> anyhow::Result<()> {
        let Survey { timeline, media_type, interleaved } = survey;
        let digests = self.digest_frames(file, timeline.layout());
        ensure!(!file.is_lost(), UNSETTLED);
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

    fn digest_frames(&self, file: &Held, layout: Layout) -> io::Result<Vec<FrameDigest>> {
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
            self.progress.inc(len);
            io::Result::Ok(())
        })?;
        Ok(digests)
    }

    /// Fails once the sender has been asked to stop.
    pub(crate) fn carry_on(&self) -> io::Result<()> {
        if self.stop.requested() { Err(io::Error::other("the sender is stopping")) } else { Ok(()) }
    }
}
