use std::iter;
use std::ops::Range;

use super::boxes::{children, find, rows, time_bytes};
use super::fragment::Defaults;
use super::{BAD_INDEX, table};
use crate::container::source::Fields;
use crate::container::{Needs, Role, SurveyError, Timestamp};

/// Bounds memory, and the search for a fragment's track.
const MAX_TRACKS: usize = 256;
/// Bounds memory. A track with more edits plays on from the last that was read.
const MAX_EDITS: usize = 4096;
/// An edit that skips no more than this hides an encoder's delay. One that skips more is a cut,
/// and a player races through what was cut.
const MAX_ENCODER_DELAY: Timestamp = Timestamp::from_secs(1);

/// The codecs of which no sample is all zeros, by the start of their names in an `stsd`. In any
/// other, such as PCM or RGB, zeros may be silence or black.
const CODED: [&[u8]; 24] = [
    b"avc", b"hvc", b"hev", b"dvh", b"vvc", b"av01", b"vp0", b"mp4v", b"s263", b"jpeg", b"mjp",
    b"apc", b"ap4", b"AVd", b"encv", b"mp4a", b".mp3", b"ac-", b"ec-3", b"dts", b"Opus", b"fLaC",
    b"alac", b"enca",
];

/// What a track holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Media {
    Video,
    Audio,
    Other,
}

/// A stretch of a track, and where it plays in the movie.
struct Edit {
    media: Range<Timestamp>,
    plays_at: Timestamp,
}

/// A track, and how far its samples have been read.
pub(super) struct Track {
    pub(super) id: u32,
    pub(super) media: Media,
    pub(super) defaults: Defaults,
    /// The next sample's decode time, in ticks.
    pub(super) ticks: u64,
    /// Whether FFmpeg reads all its samples on opening, as it does the titles of chapters.
    read_on_opening: bool,
    /// Whether its codec is among [`CODED`].
    is_coded: bool,
    /// How many ticks sooner samples are decoded, so that none is shown before it is decoded.
    lead: u32,
    ticks_per_second: u32,
    /// Those that are not yet over, last first.
    edits: Vec<Edit>,
}

/// Reads the tracks of a `moov`, and reports the samples in their tables.
pub(super) fn read_movie(moov: Fields<'_>, needs: &mut Needs) -> Result<Vec<Track>, SurveyError> {
    let movie_rate = find(moov, &[b"mvhd"]).and_then(field_after_dates).ok_or(BAD_INDEX)?;
    let extends = find(moov, &[b"mvex"]);
    let chapter_tracks: Vec<_> = children(moov, b"trak")
        .take(MAX_TRACKS)
        .filter_map(|trak| find(trak, &[b"tref", b"chap"]))
        .flat_map(|mut ids| iter::from_fn(move || ids.u32()).take(MAX_TRACKS))
        .collect();
    let read_track = |trak| {
        let mut track = Track::parse(trak, movie_rate).ok_or(BAD_INDEX)?;
        track.defaults = extends.and_then(|mvex| Defaults::of(mvex, track.id)).unwrap_or_default();
        if let Some(stbl) = find(trak, &[b"mdia", b"minf", b"stbl"]) {
            let codec = find(stbl, &[b"stsd"]).and_then(|stsd| stsd.0.get(12..16));
            track.is_coded = codec.is_some_and(|it| CODED.iter().any(|name| it.starts_with(name)));
            let is_timecode = codec == Some(b"tmcd") && table::sample_count(stbl) == Some(1);
            track.read_on_opening =
                track.media == Media::Other && (is_timecode || chapter_tracks.contains(&track.id));
            let is_cover = extends.is_none() && table::sample_count(stbl) == Some(1);
            if track.media == Media::Video && is_cover {
                track.media = Media::Other;
            }
            table::walk(stbl, &mut track, needs)?;
        }
        Ok(track)
    };
    children(moov, b"trak").take(MAX_TRACKS).map(read_track).collect()
}

impl Track {
    fn parse(trak: Fields<'_>, movie_rate: u32) -> Option<Self> {
        let ticks_per_second = field_after_dates(find(trak, &[b"mdia", b"mdhd"])?)?;
        let media = match find(trak, &[b"mdia", b"hdlr"])?.skip(8)?.take(4)? {
            b"vide" => Media::Video,
            b"soun" => Media::Audio,
            _ => Media::Other,
        };
        let edits = find(trak, &[b"edts", b"elst"])
            .and_then(|elst| read_edits(elst, movie_rate, ticks_per_second));
        Some(Self {
            id: field_after_dates(find(trak, &[b"tkhd"])?)?,
            media,
            defaults: Defaults::default(),
            ticks: 0,
            read_on_opening: false,
            is_coded: false,
            lead: 0,
            ticks_per_second,
            edits: edits.unwrap_or_default(),
        })
    }

    /// Notes that a sample is shown that many ticks after its decode time.
    pub(super) fn note_composition_offset(&mut self, ticks: i32) {
        self.lead = self.lead.max(ticks.min(0).unsigned_abs());
    }

    /// Reports the next sample, and gives the offset after it.
    pub(super) fn push(
        &mut self,
        offset: u64,
        bytes: u64,
        ticks: u64,
        needs: &mut Needs,
    ) -> Result<u64, SurveyError> {
        let time = self.movie_time();
        let end = offset.saturating_add(bytes);
        self.ticks = self.ticks.saturating_add(ticks);
        if self.media == Media::Other {
            needs.sample(offset..end, time, Role::Side)?;
            if self.read_on_opening {
                needs.read_on_opening(offset..end);
            }
        } else {
            needs.sample(offset..end, time, Role::Main)?;
            if offset < needs.size() || end == needs.size() {
                needs.plays_until(time + Timestamp::from_ticks(ticks, self.ticks_per_second));
            }
            if !self.is_coded {
                needs.ends.note_uncompressed(offset..end);
            } else if bytes > 0 && end <= needs.size() {
                needs.ends.note_coded(offset);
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

/// The clock rate in an `mvhd` or `mdhd`, or the track's id in a `tkhd`.
fn field_after_dates(mut body: Fields<'_>) -> Option<u32> {
    let width = time_bytes(&mut body)?;
    body.skip(2 * width)?.u32()
}

/// The edits in an `elst`, last first. An empty edit only delays those after it.
fn read_edits(elst: Fields<'_>, movie_rate: u32, track_rate: u32) -> Option<Vec<Edit>> {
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
