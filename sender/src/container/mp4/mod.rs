//! MP4 and QuickTime (ISO/IEC 14496-12), plain or fragmented.

mod boxes;
mod fragment;
mod movie;
mod sample_table;
mod segment_index;
mod track;

use std::ops::Range;

use super::{BufferedFile, Octets, ScatteredIndex, StreamProbe, SurveyBuilder};
use super::{Result, SurveyError, Timestamp};
use boxes::{BoxHeader, find};
use track::{Mp4Track, TrackType};

/// The largest `moov` or `moof`, which is read whole. Two hours of film need about 5 MiB.
const MAX_INDEX_BYTES: u64 = 128 << 20;
/// The builder's `max_lag` for fragmented files. A fragment holds one track after another, and often spans a key frame
/// interval of ten seconds, which is still ordinary interleaving.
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

/// Goes through the top-level boxes, and adds every sample that a `moov` or `moof` lists.
pub(super) fn parse(file: &mut BufferedFile<'_>) -> Result<SurveyBuilder> {
    let size = file.size;
    let mut builder = SurveyBuilder::new(size);
    let mut tracks: Option<Vec<Mp4Track>> = None;
    let mut quicktime = true;
    let mut still_image = false;
    let mut fragments = 0;
    let mut last_mdat_end = 0;
    // The end of the fragments that are listed by a `sidx` before the first fragment.
    let mut indexed_end = 0;
    let mut offset = 0;
    while let Some(header) =
        BoxHeader::parse(file.window(offset, BoxHeader::MAX_BYTES)?, size - offset)
    {
        let stated_end = offset.saturating_add(header.box_bytes);
        if stated_end > size {
            if matches!(&header.kind, b"moov" | b"moof" | b"mdat") {
                builder.completeness.expect(stated_end)?;
            }
            if !matches!(&header.kind, b"moov" | b"mdat") {
                break;
            }
        }
        let body = offset + header.bytes..stated_end.min(size);
        // Zeros read as one nameless box that fills the file.
        if header.kind != [0; 4] {
            builder.completeness.account_for(body.end);
        }
        match (&header.kind, &mut tracks) {
            (b"ftyp", _) => {
                let brand = file.bytes(body.start, 4)?;
                quicktime = brand == b"qt  ";
                still_image = matches!(brand, b"heic" | b"heix" | b"mif1" | b"avif");
            }
            (b"moov", None) => {
                let moov = read_index(file, &body)?;
                if stated_end > size && !movie::lacks_only_tags(moov, stated_end - size) {
                    return Err(SurveyError::Broken("its MP4 index is cut short"));
                }
                // With no fragments to come, the index lists all that the file needs to hold.
                if find(moov, &[b"mvex"]).is_none() {
                    builder.completeness.account_for(size);
                }
                tracks = Some(movie::read_tracks(moov, &mut builder)?);
                if movie::has_cover_art(moov) {
                    builder.opening.probe = Some(StreamProbe::Exhaustive);
                }
                builder.read_on_opening(offset..body.end);
            }
            (b"moof", Some(tracks)) => {
                fragment::add_samples(read_index(file, &body)?, offset, tracks, &mut builder)?;
                builder.max_lag = MAX_FRAGMENT_LAG;
                fragments += 1;
            }
            (b"sidx", _) if fragments == 0 => {
                builder.read_on_opening(offset..body.start);
                let len = (body.end - body.start).min(segment_index::MAX_BYTES) as usize;
                let sidx = Octets(file.bytes(body.start, len)?);
                let end = segment_index::indexed_end(sidx, body.end).unwrap_or(0);
                indexed_end = indexed_end.max(end);
            }
            (b"mfra" | b"meta" | b"udta", _) => builder.read_on_opening(offset..body.end),
            (b"uuid", _) if fragments == 0 => builder.read_on_opening(offset..body.end),
            (b"mdat", _) => last_mdat_end = body.end,
            // A player reads the header of a box to step over it.
            _ if fragments == 0 => builder.read_on_opening(offset..body.start),
            _ => {}
        }
        offset = body.end;
    }
    if fragments > 1 && indexed_end < last_mdat_end {
        let index = if quicktime { ScatteredIndex::QuickTime } else { ScatteredIndex::Mp4 };
        builder.scattered_index = Some(index);
    } else {
        builder.opening.browsers_jump = true;
    }
    builder.media_type = match tracks {
        None if still_image => return Err(SurveyError::NoTimes),
        None => return Err(SurveyError::Broken("its MP4 index (moov) is missing")),
        Some(_) if quicktime => "video/quicktime",
        Some(tracks) if tracks.iter().any(|track| track.media == TrackType::Video) => "video/mp4",
        Some(_) => "audio/mp4",
    };
    Ok(builder)
}

/// Reads the whole body of a `moov` or `moof`.
fn read_index<'a>(file: &'a mut BufferedFile<'_>, body: &Range<u64>) -> Result<Octets<'a>> {
    match body.end - body.start {
        len @ ..=MAX_INDEX_BYTES => file.bytes(body.start, len as usize).map(Octets),
        _ => Err(SurveyError::Broken("its MP4 index is implausibly large")),
    }
}
