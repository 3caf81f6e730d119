//! The `moov` box, which holds a file's tracks and tags.

use std::iter;

use super::boxes::{BoxHeader, children, field_after_dates, find, next_box};
use super::track::{Mp4Track, SampleDefaults, TrackType};
use super::{BAD_INDEX, sample_table};
use crate::container::{MAX_TRACKS, Octets, Result, SurveyBuilder};

/// The codecs of which no sample is all zeros, by the start of their names in an `stsd`. In any other, such as PCM or
/// RGB, zeros may be silence or black.
const COMPRESSED: [&[u8]; 24] = [
    b"avc", b"hvc", b"hev", b"dvh", b"vvc", b"av01", b"vp0", b"mp4v", b"s263", b"jpeg", b"mjp",
    b"apc", b"ap4", b"AVd", b"encv", b"mp4a", b".mp3", b"ac-", b"ec-3", b"dts", b"Opus", b"fLaC",
    b"alac", b"enca",
];

/// Reads the tracks of a `moov`, and adds the samples in their tables to `builder`.
pub(super) fn read_tracks(moov: Octets<'_>, builder: &mut SurveyBuilder) -> Result<Vec<Mp4Track>> {
    let movie_rate = find(moov, &[b"mvhd"]).and_then(field_after_dates).ok_or(BAD_INDEX)?;
    let mvex = find(moov, &[b"mvex"]);
    let traks = || children(moov, b"trak").take(MAX_TRACKS);
    let chapter_tracks: Vec<_> = traks()
        .filter_map(|trak| find(trak, &[b"tref", b"chap"]))
        .flat_map(|mut ids| iter::from_fn(move || ids.u32()).take(MAX_TRACKS))
        .collect();
    let read_track = |trak| {
        let mut track = Mp4Track::parse(trak, movie_rate).ok_or(BAD_INDEX)?;
        track.defaults = mvex.and_then(|it| SampleDefaults::of(it, track.id)).unwrap_or_default();
        let Some(stbl) = find(trak, &[b"mdia", b"minf", b"stbl"]) else { return Ok(track) };
        let codec = find(stbl, &[b"stsd"]).and_then(|stsd| stsd.0.get(12..16)).unwrap_or_default();
        track.is_compressed = COMPRESSED.iter().any(|name| codec.starts_with(name));
        let has_one_sample = sample_table::sample_count(stbl) == Some(1);
        if track.media == TrackType::Other {
            let is_timecode = codec == b"tmcd" && has_one_sample;
            track.read_on_opening = is_timecode || chapter_tracks.contains(&track.id);
        } else if track.media == TrackType::Video && has_one_sample && mvex.is_none() {
            // A single picture is cover art.
            track.media = TrackType::Other;
        }
        sample_table::add_samples(stbl, &mut track, builder)?;
        Ok(track)
    };
    traks().map(read_track).collect()
}

/// Whether a `moov` that lacks its last `missing` bytes still has all of its tracks.
pub(super) fn lacks_only_tags(mut moov: Octets<'_>, missing: u64) -> bool {
    /// The boxes that every track must have take more than this.
    const MIN_TRACK_BYTES: u64 = 256;
    // Skips the whole boxes, which leaves the one that is cut.
    while next_box(&mut moov).is_some() {}
    let lost = moov.0.len() as u64 + missing;
    match BoxHeader::parse(moov.0, lost) {
        Some(cut) if matches!(&cut.kind, b"trak" | b"mvex") => false,
        Some(cut) => lost.saturating_sub(cut.box_bytes) < MIN_TRACK_BYTES,
        None => lost < MIN_TRACK_BYTES,
    }
}

/// Whether a `moov` has a picture among its iTunes tags.
pub(super) fn has_cover_art(moov: Octets<'_>) -> bool {
    let has_cover = |boxes| find(boxes, &[b"ilst", b"covr"]).is_some();
    let metas = [find(moov, &[b"udta", b"meta"]), find(moov, &[b"meta"])];
    // MP4's `meta` starts with a version and flags, and QuickTime's does not.
    metas.into_iter().flatten().any(|meta| has_cover(meta) || meta.skip(4).is_some_and(has_cover))
}
