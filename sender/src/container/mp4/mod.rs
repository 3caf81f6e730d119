//! MP4 and QuickTime (ISO/IEC 14496-12), plain or fragmented.

mod boxes;
mod fragment;
mod table;
mod track;

use std::io::{Read, Seek};
use std::ops::Range;

use super::source::Fields;
use super::{Needs, Source, SurveyError, Timestamp};
use boxes::Header;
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
    let (mut quicktime, mut still_image, mut fragmented) = (true, false, false);
    let mut offset = 0;
    while let Some(header) = Header::parse(source.window(offset, Header::MAX_BYTES)?, size - offset)
    {
        if header.box_bytes > size - offset {
            match &header.kind {
                b"moov" | b"moof" | b"mdat" => {
                    return Err(SurveyError::Broken("its MP4 data runs past its end"));
                }
                _ => break,
            }
        }
        let body = offset + header.bytes..offset + header.box_bytes;
        match (&header.kind, &mut tracks) {
            (b"ftyp", _) => {
                let brand = source.bytes(body.start, 4)?;
                quicktime = brand == b"qt  ";
                still_image = matches!(brand, b"heic" | b"heix" | b"mif1" | b"avif");
            }
            (b"moov", None) => {
                tracks = Some(track::read_movie(read_index(source, &body)?, needs)?);
                needs.read_on_opening(offset..body.end);
            }
            (b"moof", Some(tracks)) => {
                fragment::walk(read_index(source, &body)?, offset, tracks, needs)?;
                needs.allow_lag(MAX_FRAGMENT_LAG);
                fragmented = true;
            }
            (b"mfra" | b"meta" | b"udta", _) => needs.read_on_opening(offset..body.end),
            (b"uuid", _) if !fragmented => needs.read_on_opening(offset..body.end),
            (b"mdat", _) => {}
            // A player reads the header of a box to step over it.
            _ if !fragmented => needs.read_on_opening(offset..body.start),
            _ => {}
        }
        offset = body.end;
    }
    match tracks {
        None if still_image => Err(SurveyError::NoTimes),
        None => Err(SurveyError::Broken("its MP4 index (moov) is missing")),
        Some(_) if quicktime => Ok("video/quicktime"),
        Some(tracks) if tracks.iter().any(|track| track.media == Media::Video) => Ok("video/mp4"),
        Some(_) => Ok("audio/mp4"),
    }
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
