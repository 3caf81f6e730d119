//! A title's index: its id, and each frame's seal. Made once, and cached in the state folder.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::BufMut;
use fuzzycast_common::title::{FrameIndex, Layout, SEAL_BYTES, Timeline, TitleId};
use fuzzycast_common::units::PlayTime;
use fuzzycast_common::wire::{Fields, Seal};
use parking_lot::Mutex;

use crate::state::{Cache, Condition, Format, Held, Stamp};

/// What an index holds before its seals.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    /// Of the title's file, when it was read.
    pub(crate) stamp: Stamp,
    pub(crate) id: TitleId,
    pub(crate) layout: Layout,
    pub(crate) duration: PlayTime,
    pub(crate) interleaved: bool,
    pub(crate) media_type: String,
}

impl Head {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = self.stamp.size.to_be_bytes().to_vec();
        out.extend(self.stamp.history);
        out.extend(self.id.0);
        out.put_u8(self.layout.full_packets());
        out.put_u32(self.duration.as_millis());
        out.put_u8(self.interleaved.into());
        out.put_u16(self.media_type.len() as u16);
        out.extend(self.media_type.as_bytes());
        out
    }

    /// Reads an index's contents: its head, and the timeline that is in its seals.
    pub(crate) fn parse(contents: &[u8]) -> Option<(Self, Timeline)> {
        let mut fields = Fields::new(contents);
        let stamp = Stamp { size: fields.u64().ok()?, history: fields.array().ok()? };
        let head = Self {
            stamp,
            id: TitleId(fields.array().ok()?),
            layout: Layout::new(stamp.size, fields.u8().ok()?)?,
            duration: PlayTime::from_millis(fields.u32().ok()?),
            interleaved: fields.u8().ok()? != 0,
            media_type: fields.text().ok()?.to_owned(),
        };
        let (seals, []) = fields.rest().as_chunks() else { return None };
        let play_times = seals.iter().map(|seal| Seal(*seal).play_time()).collect();
        Timeline::new(head.layout, head.duration, play_times).map(|timeline| (head, timeline))
    }
}

/// An indexed file. The seals stay on disk: they are a seventh of a percent of the library.
///
/// Both files are held open, so a title can be watched to its end after it has been replaced.
#[derive(Debug)]
pub(crate) struct Index {
    pub(crate) head: Head,
    pub(crate) frames: Held,
    pub(crate) seals: Held,
    /// In memory only while something uses it.
    timeline: Mutex<Weak<Timeline>>,
}

impl Index {
    pub(crate) const FORMAT: Format = Format {
        folder: "index",
        magic: *b"FZIX\x01",
        max_bytes: Layout::MAX_FRAMES as u64 * SEAL_BYTES as u64 + 1024,
    };

    /// The cached index of a file, if it is whole and the file has not changed since. If not, the
    /// file is handed back.
    pub(crate) fn load(cache: &Cache, frames: Held) -> Result<(Self, Arc<Timeline>), Held> {
        let read =
            cache.read().and_then(|(seals, contents)| Some((seals, Head::parse(&contents)?)));
        match read {
            Some((seals, (head, timeline))) if head.stamp == frames.stamp => {
                let timeline = Arc::new(timeline);
                let shared = Mutex::new(Arc::downgrade(&timeline));
                Ok((Self { head, frames, seals, timeline: shared }, timeline))
            }
            _ => Err(frames),
        }
    }

    /// The title's timeline, read from the cache if it is not in use.
    pub(crate) fn timeline(&self) -> io::Result<Arc<Timeline>> {
        let mut shared = self.timeline.lock();
        let load = || {
            let (head, timeline) = Head::parse(&Self::FORMAT.read(&self.seals)?)?;
            (head == self.head).then(|| Arc::new(timeline))
        };
        let timeline = shared.upgrade().or_else(load);
        let timeline = timeline.ok_or_else(|| io::Error::other("its index is damaged"))?;
        *shared = Arc::downgrade(&timeline);
        Ok(timeline)
    }

    pub(crate) fn condition(&self) -> Condition {
        self.frames.condition().max(self.seals.condition())
    }

    /// Fills `out` from a place in a frame's record. It fails if the file has changed, since wrong
    /// bytes would stay in a cache for good, and would use a packet's nonce again.
    pub(crate) fn read(&self, frame: FrameIndex, start: usize, out: &mut [u8]) -> io::Result<()> {
        self.read_unchecked(frame, start, out).and_then(|()| self.frames.check())
    }

    /// The same, for bytes that go straight to viewers, who check them, or whose caller checks the
    /// file afterwards.
    pub(crate) fn read_unchecked(
        &self,
        frame: FrameIndex,
        start: usize,
        out: &mut [u8],
    ) -> io::Result<()> {
        let (seal, bytes) = out.split_at_mut(SEAL_BYTES.saturating_sub(start).min(out.len()));
        self.seals.read_at(seal, self.seal_span(frame).start + start as u64)?;
        let skipped = start.saturating_sub(SEAL_BYTES) as u64;
        self.frames.read_at(bytes, self.head.layout.span(frame).start + skipped)
    }

    /// Asks the disk for a frame's record.
    pub(crate) fn prefetch(&self, frame: FrameIndex) {
        self.seals.prefetch(self.seal_span(frame));
        self.frames.prefetch(self.head.layout.span(frame));
    }

    /// The seals end their file.
    fn seal_span(&self, frame: FrameIndex) -> Range<u64> {
        let from_end = u64::from(self.head.layout.frame_count() - frame.0) * SEAL_BYTES as u64;
        let start = self.seals.size() - from_end;
        start..start + SEAL_BYTES as u64
    }
}
