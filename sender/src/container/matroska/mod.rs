//! Matroska and WebM (RFC 9559).

mod ebml;
mod id;
mod track;

use std::io::{Read, Seek};
use std::mem;

use super::source::Fields;
use super::{Needs, Role, Source, SurveyError, Timestamp};
use ebml::Elements;
use track::Track;

/// Bounds memory, and the search for a block's track.
const MAX_TRACKS: usize = 256;
/// Players read these on opening if a SeekHead leads to them.
const METADATA: [u32; 3] = [id::ATTACHMENTS, id::CHAPTERS, id::TAGS];

/// Whether a file that starts like this is Matroska.
pub(super) fn recognise(start: &[u8]) -> bool {
    start.starts_with(&id::EBML.to_be_bytes())
}

/// Reports every block, and gives the media type.
pub(super) fn walk(
    source: &mut Source<impl Read + Seek>,
    needs: &mut Needs,
) -> Result<&'static str, SurveyError> {
    let mut head = Head::read(Elements::new(source))?;
    let mut elements = Elements::new(source);
    let mut sought = Vec::new();
    let mut cluster_ticks = 0;
    let mut group_end = 0;
    // A file that is one long header must not be marked over and over.
    let mut opened_to = 0;
    while let Some(element) = elements.next()? {
        match element.id {
            id::TIMESTAMP => cluster_ticks = elements.uint(&element)?,
            id::BLOCK_GROUP => group_end = element.body.end,
            id::SIMPLE_BLOCK | id::BLOCK => {
                let mut end = element.body.end;
                if element.id == id::BLOCK {
                    end = end.max(mem::take(&mut group_end)).min(elements.end());
                }
                if let Some((time, role)) = head.time(elements.value(&element)?, cluster_ticks) {
                    needs.sample(element.start..end, time, role)?;
                }
            }
            id::SEEK_ID => {
                let target = elements.uint(&element)? as u32;
                if METADATA.contains(&target) && !sought.contains(&target) {
                    sought.push(target);
                }
            }
            other => {
                let is_index = matches!(other, id::SEEK_HEAD | id::INFO | id::TRACKS | id::CUES);
                if is_index || sought.contains(&other) {
                    needs.read_on_opening(element.start.max(opened_to)..element.body.end);
                    opened_to = opened_to.max(element.body.end);
                }
            }
        }
    }
    let main_tracks = head.tracks.iter().filter(|track| track.role() == Role::Main);
    main_tracks.filter_map(Track::end).for_each(|end| needs.plays_until(end));
    Ok(match (head.is_webm, head.tracks.iter().any(Track::is_video)) {
        (true, true) => "video/webm",
        (true, false) => "audio/webm",
        (false, true) => "video/x-matroska",
        (false, false) => "audio/x-matroska",
    })
}

/// What must be known before blocks make sense.
struct Head {
    is_webm: bool,
    nanos_per_tick: u64,
    tracks: Vec<Track>,
}

impl Head {
    /// Usually stops at the first cluster, but an editor may have moved the head to the end.
    fn read(mut elements: Elements<'_, impl Read + Seek>) -> Result<Self, SurveyError> {
        let mut head = Self { is_webm: false, nanos_per_tick: 1_000_000, tracks: Vec::new() };
        let mut has_info = false;
        while let Some(element) = elements.next()? {
            match (element.id, head.tracks.last_mut()) {
                (id::CLUSTER, Some(_)) if has_info => break,
                (id::DOC_TYPE, _) => {
                    head.is_webm = elements.value(&element)?.0.starts_with(b"webm")
                }
                (id::INFO, _) => has_info = true,
                (id::TIMESTAMP_SCALE, _) => head.nanos_per_tick = elements.uint(&element)?,
                (id::TRACK_ENTRY, _) => {
                    if head.tracks.len() == MAX_TRACKS {
                        break;
                    }
                    head.tracks.push(Track::default());
                }
                (id::TRACK_NUMBER, Some(track)) => track.number = elements.uint(&element)?,
                (id::TRACK_TYPE, Some(track)) => track.kind = elements.uint(&element)?,
                (id::CODEC_ID, Some(track)) => track.set_codec(elements.value(&element)?.0),
                (id::CODEC_DELAY, Some(track)) => {
                    track.codec_delay = Timestamp::from_nanos(elements.uint(&element)?);
                }
                _ => {}
            }
        }
        if head.tracks.is_empty() {
            return Err(SurveyError::Broken("its Matroska track list is missing"));
        }
        Ok(head)
    }

    /// The decode time of the next block, if it belongs to a track.
    fn time(&mut self, mut block: Fields<'_>, cluster_ticks: u64) -> Option<(Timestamp, Role)> {
        let number = ebml::varint(&mut block)?;
        let ticks = i128::from(cluster_ticks) + i128::from(block.uint(2)? as i16);
        let timestamp = Timestamp::from_nanos(ticks.saturating_mul(self.nanos_per_tick.into()));
        let track = self.tracks.iter_mut().find(|track| track.number == number)?;
        Some((track.decode_time(timestamp), track.role()))
    }
}
