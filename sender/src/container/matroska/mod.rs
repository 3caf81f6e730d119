//! Matroska and WebM (RFC 9559).

mod ebml;
mod id;
mod track;

use super::{BufferedFile, MAX_TRACKS, Octets, SampleRole, StreamProbe, SurveyBuilder};
use super::{Result, SurveyError, Timestamp};
use ebml::Elements;
use track::MatroskaTrack;

/// Players read these on opening if a SeekHead leads to them.
const METADATA: [u32; 3] = [id::ATTACHMENTS, id::CHAPTERS, id::TAGS];
/// The media types of the attachments that FFmpeg has a codec's name for, other than pictures. It probes any other
/// attachment as a stream of unknown codec, even a font of the standard type `font/ttf`.
const KNOWN_ATTACHMENTS: [&[u8]; 5] = [
    b"application/vnd.ms-opentype",
    b"application/x-font",
    b"application/x-truetype-font",
    b"binary",
    b"text/plain",
];

/// Whether a file that starts like this is Matroska.
pub(super) fn recognise(start: &[u8]) -> bool {
    start.starts_with(&id::EBML.to_be_bytes())
}

/// Adds every block as a sample, and marks the elements that players read on opening.
pub(super) fn parse(file: &mut BufferedFile<'_>) -> Result<SurveyBuilder> {
    let mut head = SegmentHeader::read(Elements::new(file))?;
    let mut builder = SurveyBuilder::new(file.size);
    let mut elements = Elements::new(file);
    // The ids in `METADATA` that a SeekHead has listed.
    let mut sought = Vec::new();
    let mut cluster_ticks = 0;
    let mut group_end = 0;
    let mut past_header = false;
    // The end of what is marked as read on opening. Marking nested elements again could take quadratic time.
    let mut opened_to = 0;
    // The end of the last element that the file holds whole.
    let mut whole_end = 0;
    while let Some(element) = elements.next()? {
        if !ebml::is_entered(element.id) {
            whole_end = element.body.end;
        }
        match element.id {
            id::CLUSTER => past_header = true,
            id::TIMESTAMP => cluster_ticks = elements.uint(&element)?,
            id::BLOCK_GROUP => group_end = element.body.end,
            id::SIMPLE_BLOCK | id::BLOCK => {
                let mut end = element.body.end;
                if element.id == id::BLOCK {
                    // The sample includes the rest of its BlockGroup.
                    end = end.max(group_end).min(elements.end());
                    group_end = 0;
                }
                if let Some((time, role)) = head.time(elements.value(&element)?, cluster_ticks) {
                    builder.add_sample(element.start..end, time, role)?;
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
                let is_read = is_index || sought.contains(&other);
                if is_read {
                    builder.read_on_opening(element.start.max(opened_to)..element.body.end);
                    opened_to = opened_to.max(element.body.end);
                }
                // Browsers leave the Cues until a seek.
                if is_read && past_header && other != id::CUES {
                    builder.opening.browsers_jump = true;
                }
                // Damage among the attachments does not stop the film from playing.
                if other == id::ATTACHMENTS
                    && (is_read || !past_header)
                    && has_unknown_attachment(elements.within(&element)).unwrap_or(false)
                {
                    builder.opening.probe = Some(StreamProbe::Exhaustive);
                }
            }
        }
    }
    match elements.stated_end {
        Some(end) if end <= builder.size => builder.completeness.account_for(builder.size),
        Some(end) => {
            builder.completeness.account_for(whole_end);
            builder.completeness.expect(end)?;
            // This may be the start of the Cues or the Tags, to which a SeekHead still leads.
            builder.read_on_opening(whole_end..builder.size);
        }
        None => builder.completeness.account_for(whole_end),
    }
    let main_tracks = head.tracks.iter().filter(|track| track.role() == SampleRole::Main);
    for end in main_tracks.filter_map(MatroskaTrack::end) {
        builder.plays_until(end);
    }
    builder.media_type = match (head.is_webm, head.tracks.iter().any(MatroskaTrack::is_video)) {
        (true, true) => "video/webm",
        (true, false) => "audio/webm",
        (false, true) => "video/x-matroska",
        (false, false) => "audio/x-matroska",
    };
    Ok(builder)
}

/// Whether any child of an Attachments element has a type that is not among [`KNOWN_ATTACHMENTS`].
fn has_unknown_attachment(mut files: Elements<'_, '_>) -> Result<bool> {
    while let Some(file) = files.next()? {
        if file.id != id::ATTACHED_FILE {
            continue;
        }
        let mut fields = files.within(&file);
        while let Some(field) = fields.next()? {
            if field.id == id::FILE_MEDIA_TYPE {
                let media_type = fields.value(&field)?.0;
                if !KNOWN_ATTACHMENTS.iter().any(|known| media_type.starts_with(known)) {
                    return Ok(true);
                }
            }
        }
    }
    Ok(false)
}

/// The document type, Info and Tracks, which are needed to interpret blocks.
struct SegmentHeader {
    is_webm: bool,
    nanos_per_tick: u64,
    tracks: Vec<MatroskaTrack>,
}

impl SegmentHeader {
    /// Usually stops at the first cluster, but reads on if an editor has moved Info or Tracks to the end.
    fn read(mut elements: Elements<'_, '_>) -> Result<Self> {
        let mut head = Self { is_webm: false, nanos_per_tick: 1_000_000, tracks: Vec::new() };
        let mut has_info = false;
        while let Some(element) = elements.next()? {
            let is_full = head.tracks.len() == MAX_TRACKS;
            match (element.id, head.tracks.last_mut()) {
                (id::CLUSTER, Some(_)) if has_info => break,
                (id::DOC_TYPE, _) => {
                    head.is_webm = elements.value(&element)?.0.starts_with(b"webm");
                }
                (id::INFO, _) => has_info = true,
                (id::TIMESTAMP_SCALE, _) => head.nanos_per_tick = elements.uint(&element)?,
                (id::TRACK_ENTRY, _) if is_full => break,
                (id::TRACK_ENTRY, _) => head.tracks.push(MatroskaTrack::default()),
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

    /// The decode time and role of a block whose cluster is at `base_ticks`. `None` if it is short or has no track.
    fn time(&mut self, mut block: Octets<'_>, base_ticks: u64) -> Option<(Timestamp, SampleRole)> {
        let number = ebml::varint(&mut block)?;
        let ticks = i128::from(base_ticks) + i128::from(block.uint(2)? as i16);
        let timestamp = Timestamp::from_nanos(ticks.saturating_mul(self.nanos_per_tick.into()));
        let track = self.tracks.iter_mut().find(|track| track.number == number)?;
        Some((track.decode_time(timestamp), track.role()))
    }
}
