//! One track of an MP4, whose decode times follow from its samples' durations and its edit list.

use std::ops::Range;

use super::boxes::{children, field_after_dates, find, rows, time_bytes};
use crate::container::{Octets, Result, SampleRole, SurveyBuilder, Timestamp};

/// Bounds memory. A track with more edits plays on from the last that was read.
const MAX_EDITS: usize = 4096;
/// An edit that skips no more than this hides an encoder's delay. One that skips more is a cut, and a player decodes
/// the skipped samples in no play time.
const MAX_ENCODER_DELAY: Timestamp = Timestamp::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum TrackType {
    Video,
    Audio,
    #[default]
    Other,
}

/// A stretch of a track, and where it plays in the movie.
struct Edit {
    media: Range<Timestamp>,
    plays_at: Timestamp,
}

/// The duration and size of a sample in a fragment that states neither.
#[derive(Clone, Copy, Default)]
pub(super) struct SampleDefaults {
    pub(super) ticks: u64,
    pub(super) bytes: u64,
}

impl SampleDefaults {
    /// A track's defaults in an `mvex`.
    pub(super) fn of(mvex: Octets<'_>, track_id: u32) -> Option<Self> {
        children(mvex, b"trex").find_map(|mut trex| {
            let [_, id, _, ticks, bytes] = [(); 5].map(|()| trex.uint(4));
            (id? == u64::from(track_id)).then_some(Self { ticks: ticks?, bytes: bytes? })
        })
    }
}

/// A track, and how far its samples have been read.
#[derive(Default)]
pub(super) struct Mp4Track {
    pub(super) id: u32,
    pub(super) media: TrackType,
    pub(super) defaults: SampleDefaults,
    /// The next sample's decode time, in ticks.
    pub(super) ticks: u64,
    /// Whether FFmpeg reads all its samples on opening, as it does the titles of chapters.
    pub(super) read_on_opening: bool,
    /// Whether its codec is one of which no sample is all zeros.
    pub(super) is_compressed: bool,
    /// How many ticks earlier than stated samples are decoded, to make up for negative composition offsets.
    lead: u32,
    ticks_per_second: u32,
    /// The edits that are not yet over, last first.
    edits: Vec<Edit>,
}

impl Mp4Track {
    /// Reads a `trak`'s id, type, clock rate and edits. `movie_rate` is the movie's clock rate, in ticks a second.
    pub(super) fn parse(trak: Octets<'_>, movie_rate: u32) -> Option<Self> {
        let ticks_per_second = field_after_dates(find(trak, &[b"mdia", b"mdhd"])?)?;
        let media = match find(trak, &[b"mdia", b"hdlr"])?.skip(8)?.take(4)? {
            b"vide" => TrackType::Video,
            b"soun" => TrackType::Audio,
            _ => TrackType::Other,
        };
        let edits = find(trak, &[b"edts", b"elst"])
            .and_then(|elst| read_edits(elst, movie_rate, ticks_per_second))
            .unwrap_or_default();
        let id = field_after_dates(find(trak, &[b"tkhd"])?)?;
        Some(Self { id, media, ticks_per_second, edits, ..Self::default() })
    }

    /// Records that a sample is shown `ticks` after its decode time.
    pub(super) fn note_composition_offset(&mut self, ticks: i32) {
        self.lead = self.lead.max(ticks.min(0).unsigned_abs());
    }

    /// Adds the track's next sample, which lasts for `ticks`, to `builder`. Returns the offset after the sample.
    pub(super) fn push(
        &mut self,
        offset: u64,
        bytes: u64,
        ticks: u64,
        builder: &mut SurveyBuilder,
    ) -> Result<u64> {
        let time = self.movie_time();
        let end = offset.saturating_add(bytes);
        self.ticks = self.ticks.saturating_add(ticks);
        if self.media == TrackType::Other {
            builder.add_sample(offset..end, time, SampleRole::Side)?;
            if self.read_on_opening {
                builder.read_on_opening(offset..end);
            }
        } else {
            builder.add_sample(offset..end, time, SampleRole::Main)?;
            if offset < builder.size || end == builder.size {
                builder.plays_until(time + Timestamp::from_ticks(ticks, self.ticks_per_second));
            }
            if !self.is_compressed {
                builder.completeness.note_uncompressed(offset..end);
            } else if bytes > 0 && end <= builder.size {
                builder.completeness.note_compressed(offset);
            }
        }
        Ok(end)
    }

    /// The next sample's decode time, after edits.
    fn movie_time(&mut self) -> Timestamp {
        let ticks = i128::from(self.ticks) - i128::from(self.lead);
        let time = Timestamp::from_ticks(ticks, self.ticks_per_second);
        while matches!(&self.edits[..], [_, .., current] if current.media.end <= time) {
            self.edits.pop();
        }
        match self.edits.last() {
            None => time,
            Some(edit) if edit.media.start > MAX_ENCODER_DELAY => {
                edit.plays_at + (time - edit.media.start).max(Timestamp::ZERO)
            }
            Some(edit) => edit.plays_at + (time - edit.media.start),
        }
    }
}

/// The edits in an `elst`, last first. An empty edit only delays those after it.
fn read_edits(elst: Octets<'_>, movie_rate: u32, track_rate: u32) -> Option<Vec<Edit>> {
    let width = time_bytes(&mut { elst })?;
    let mut edits = Vec::new();
    let mut plays_at = Timestamp::ZERO;
    for mut row in rows(elst, 2 * width + 4)?.take(MAX_EDITS) {
        let length = Timestamp::from_ticks(row.uint(width)?, movie_rate);
        let start = row.uint(width)?;
        let is_empty = start >> (8 * width - 1) == 1;
        if !is_empty {
            let start = Timestamp::from_ticks(start, track_rate);
            edits.push(Edit { media: start..start + length, plays_at });
        }
        plays_at = plays_at + length;
    }
    edits.reverse();
    Some(edits)
}
