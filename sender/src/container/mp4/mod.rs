//! MP4 and QuickTime (ISO/IEC 14496-12), plain or fragmented.

mod boxes;
mod fragment;
mod segment_index;
mod table;
mod track;

use std::io::{Read, Seek};
use std::ops::Range;

use super::source::Fields;
use super::{Needs, Probe, ScatteredIndex, Source, SurveyError, Timestamp};
use boxes::{Header, find};
use track::{Media, Track};

/// The largest `moov` or `moof`, which is read whole. Two hours of film need about 5 MiB.
const MAX_INDEX_BYTES: u64 = 128 << 20;
/// A fragment holds one track after another, and often spans a key frame interval of ten seconds.
/// That is still ordinary interleaving.
const MAX_FRAGMENT_LAG: Timestamp = Timestamp::from_secs(15);

const BAD_INDEX: SurveyError = SurveyError::Broken("its MP4 index is damaged");

/// Whether a file that starts like this is MP4. Old QuickTime files have no `ftyp`.
pub(super) fn recognise(start: &[u8]) -> bool {
    // Text can spell a box's name, but not a size as small as these boxes have.
    let small = start.first().is_some_and(|byte| *byte < b'\t');
    match start.get(4..8) {
        Some(b"mdat") => true,
        Some(b"ftyp" | b"styp" | b"moov" | b"wide" | b"free" | b"skip" | b"pnot") => small,
        _ => false,
    }
}

/// Reports every sample, and gives the media type.
pub(super) fn walk(
    source: &mut Source<impl Read + Seek>,
    needs: &mut Needs,
) -> Result<&'static str, SurveyError> {
    let size = source.size();
    let mut tracks: Option<Vec<Track>> = None;
    let (mut quicktime, mut still_image) = (true, false);
    let mut fragments = 0;
    // Where the last fragment ends, and where those end that a `sidx` before them lists.
    let (mut fragments_end, mut indexed_end) = (0, 0);
    let mut offset = 0;
    while let Some(header) = Header::parse(source.window(offset, Header::MAX_BYTES)?, size - offset)
    {
        let stated_end = offset.saturating_add(header.box_bytes);
        if stated_end > size {
            if matches!(&header.kind, b"moov" | b"moof" | b"mdat") {
                needs.ends.expect(stated_end)?;
            }
            if !matches!(&header.kind, b"moov" | b"mdat") {
                break;
            }
        }
        let body = offset + header.bytes..stated_end.min(size);
        // Zeros read as one nameless box that fills the file.
        if header.kind != [0; 4] {
            needs.ends.account_for(body.end);
        }
        match (&header.kind, &mut tracks) {
            (b"ftyp", _) => {
                let brand = source.bytes(body.start, 4)?;
                quicktime = brand == b"qt  ";
                still_image = matches!(brand, b"heic" | b"heix" | b"mif1" | b"avif");
            }
            (b"moov", None) => {
                let moov = read_index(source, &body)?;
                if stated_end > size && !lacks_only_tags(moov, stated_end - size) {
                    return Err(SurveyError::Broken("its MP4 index is cut short"));
                }
                // With no fragments to come, the index lists all that the file needs to hold.
                if find(moov, &[b"mvex"]).is_none() {
                    needs.ends.account_for(size);
                }
                tracks = Some(track::read_movie(moov, needs)?);
                if has_cover_art(moov) {
                    needs.opening.probe = Some(Probe::Exhaustive);
                }
                needs.read_on_opening(offset..body.end);
            }
            (b"moof", Some(tracks)) => {
                fragment::walk(read_index(source, &body)?, offset, tracks, needs)?;
                needs.allow_lag(MAX_FRAGMENT_LAG);
                fragments += 1;
            }
            (b"sidx", _) if fragments == 0 => {
                needs.read_on_opening(offset..body.start);
                let len = (body.end - body.start).min(segment_index::MAX_BYTES) as usize;
                let sidx = Fields(source.bytes(body.start, len)?);
                indexed_end =
                    indexed_end.max(segment_index::indexed_end(sidx, body.end).unwrap_or(0));
            }
            (b"mfra" | b"meta" | b"udta", _) => needs.read_on_opening(offset..body.end),
            (b"uuid", _) if fragments == 0 => needs.read_on_opening(offset..body.end),
            (b"mdat", _) => fragments_end = body.end,
            // A player reads the header of a box to step over it.
            _ if fragments == 0 => needs.read_on_opening(offset..body.start),
            _ => {}
        }
        offset = body.end;
    }
    if fragments > 1 && indexed_end < fragments_end {
        let index = if quicktime { ScatteredIndex::QuickTime } else { ScatteredIndex::Mp4 };
        needs.scattered_index = Some(index);
    } else {
        needs.opening.browsers_jump = true;
    }
    match tracks {
        None if still_image => Err(SurveyError::NoTimes),
        None => Err(SurveyError::Broken("its MP4 index (moov) is missing")),
        Some(_) if quicktime => Ok("video/quicktime"),
        Some(tracks) if tracks.iter().any(|track| track.media == Media::Video) => Ok("video/mp4"),
        Some(_) => Ok("audio/mp4"),
    }
}

/// Whether a `moov` that lacks its last `missing` bytes still has all of its tracks.
fn lacks_only_tags(moov: Fields<'_>, missing: u64) -> bool {
    /// The boxes that every track must have take more than this.
    const MIN_TRACK_BYTES: u64 = 256;
    let remnant = boxes::remnant(moov).0;
    let lost = remnant.len() as u64 + missing;
    match Header::parse(remnant, lost) {
        Some(cut) if matches!(&cut.kind, b"trak" | b"mvex") => false,
        Some(cut) => lost.saturating_sub(cut.box_bytes) < MIN_TRACK_BYTES,
        None => lost < MIN_TRACK_BYTES,
    }
}

/// Whether a `moov` has a picture among its iTunes tags.
fn has_cover_art(moov: Fields<'_>) -> bool {
    // MP4's `meta` starts with a version and flags, and QuickTime's does not.
    let in_meta = |meta: Fields<'_>| {
        [Some(meta), meta.skip(4)]
            .into_iter()
            .flatten()
            .any(|it| find(it, &[b"ilst", b"covr"]).is_some())
    };
    [find(moov, &[b"udta", b"meta"]), find(moov, &[b"meta"])].into_iter().flatten().any(in_meta)
}

fn read_index<'a>(
    source: &'a mut Source<impl Read + Seek>,
    body: &Range<u64>,
) -> Result<Fields<'a>, SurveyError> {
    match body.end - body.start {
        len @ ..=MAX_INDEX_BYTES => source.bytes(body.start, len as usize).map(Fields),
        _ => Err(SurveyError::Broken("its MP4 index is implausibly large")),
    }
}
