//! What players read on opening each of the formats that go through ffprobe.

use std::ops::Range;

use crate::container::{BufferedFile, LastTimestamps, Octets, StreamProbe, SurveyBuilder};
use crate::container::{Result, ScatteredIndex, WINDOW_BYTES};

/// An index or trailer must be under 1/10 of the file. A larger one is taken for damage, and is not made due at zero.
const TRAILER_SHARE: u64 = 10;
/// FFmpeg looks for the last timestamp in the largest page that Ogg allows.
const OGG_PAGE_BYTES: u64 = 65_307;
/// An ID3v1 tag, which is also enough to find the footer of an APE tag.
const ID3V1_BYTES: u64 = 128;
/// With more index chunks than this, an AVI's index counts as scattered, since each makes a frame or two due at zero.
/// FFmpeg writes one for each stream in each gigabyte.
const MAX_AVI_INDEX_CHUNKS: usize = 256;
/// Bounds the read of an MXF's list of partitions, which has 12 bytes for each.
const MAX_PARTITION_LIST_BYTES: u64 = 1 << 20;

/// What ffprobe has said of a file.
#[derive(Debug, Default)]
pub(super) struct ProbedFile {
    pub(super) format: &'static str,
    pub(super) has_cover_art: bool,
    /// From the start of the first sample to the end of the last.
    pub(super) samples: Range<u64>,
    pub(super) last_timestamps: LastTimestamps,
}

/// Records in `builder` what players read of this file on opening.
pub(super) fn mark(
    probed: &ProbedFile,
    file: &mut BufferedFile<'_>,
    builder: &mut SurveyBuilder,
) -> Result<()> {
    let size = file.size;
    // What follows the last sample is taken for an index.
    if size - probed.samples.end < size / TRAILER_SHARE {
        builder.read_on_opening(probed.samples.end..size);
    }
    builder.opening.probe = match probed.format {
        "aac" | "mp3" if probed.has_cover_art => Some(StreamProbe::Exhaustive),
        "asf" | "mpeg" | "wtv" => Some(StreamProbe::Long),
        "aiff" | "avi" | "flv" | "ivf" | "mpegvideo" | "mxf" | "nut" | "ogg" | "rm" | "w64"
        | "wav" | "wv" => Some(StreamProbe::Short),
        _ => None,
    };
    builder.opening.browsers_jump = matches!(probed.format, "aac" | "ogg" | "wav");
    match probed.format {
        "aac" | "ape" | "wv" => builder.opening.tail_bytes = ID3V1_BYTES,
        "avi" => mark_avi_index(file, builder)?,
        "flv" if !states_flv_duration(file.bytes(0, WINDOW_BYTES)?) => {
            // FFmpeg takes the duration from the last tags. Each tag is followed by its size. The last may only mark
            // the end, with a time of zero, and FFmpeg then reads the one before.
            let mut start = size;
            for _ in 0..2 {
                let tag_bytes = Octets(file.bytes(start.saturating_sub(4), 4)?).uint(4);
                start = start.saturating_sub(4 + tag_bytes.unwrap_or(0).min(size / TRAILER_SHARE));
            }
            builder.read_on_opening(start..size);
        }
        "mp3" if !has_id3v2_frames(file.bytes(0, 11)?) => builder.opening.tail_bytes = ID3V1_BYTES,
        "mpeg" => builder.opening.tail_bytes = probed.last_timestamps.tail_bytes(size),
        "mxf" if has_mxf_partition_within(file, &probed.samples)? => {
            builder.scattered_index = Some(ScatteredIndex::Mxf);
        }
        "ogg" => builder.opening.tail_bytes = OGG_PAGE_BYTES,
        _ => {}
    }
    Ok(())
}

/// FFmpeg looks for an ID3v1 tag at the end only if it has found no tags at the start.
fn has_id3v2_frames(start: &[u8]) -> bool {
    // The header has ten bytes, and padding is zeros.
    start.starts_with(b"ID3") && start.get(10).is_some_and(|byte| *byte != 0)
}

/// Whether an FLV's `onMetaData` gives a duration, which that of a live recording does not.
fn states_flv_duration(start: &[u8]) -> bool {
    // The name's length, the name, and the type of a 64-bit number.
    const KEY: &[u8] = b"\0\x08duration\0";
    let value = start.windows(KEY.len() + 8).find_map(|bytes| bytes.strip_prefix(KEY));
    value.is_some_and(|value| value != [0; 8])
}

/// Marks the index of an AVI. One of over a gigabyte is several RIFF chunks (OpenDML), each with index chunks of its
/// own, which an `indx` in each stream's header lists.
fn mark_avi_index(file: &mut BufferedFile<'_>, builder: &mut SurveyBuilder) -> Result<()> {
    /// Four words in each entry, and the type "index of indexes".
    const SUPER_INDEX: &[u8] = &[4, 0, 0, 0];
    const ENTRY_BYTES: usize = 16;
    let header = file.bytes(0, WINDOW_BYTES)?;
    let mut chunks = Vec::new();
    let is_super_index = |it: &&[u8]| it.starts_with(b"indx") && it.get(8..12) == Some(SUPER_INDEX);
    for indx in (0..header.len()).map(|at| &header[at..]).filter(is_super_index) {
        let count = little_endian(indx, 12..16) as usize;
        for entry in indx.get(32..).unwrap_or_default().chunks_exact(ENTRY_BYTES).take(count) {
            let start = little_endian(entry, 0..8);
            chunks.push(start..start.saturating_add(little_endian(entry, 8..12)));
        }
        if chunks.len() > MAX_AVI_INDEX_CHUNKS {
            builder.scattered_index = Some(ScatteredIndex::Avi);
            return Ok(());
        }
    }
    // VLC also reads the old index, which ends the first RIFF chunk, and the next one's header.
    let first_riff_end = 8 + little_endian(header, 4..8);
    if first_riff_end < file.size {
        let old_index = chunks.iter().map(|it| it.end).filter(|end| *end <= first_riff_end).max();
        let old_index = old_index.filter(|at| first_riff_end - at < first_riff_end / TRAILER_SHARE);
        builder.read_on_opening(old_index.unwrap_or(first_riff_end)..first_riff_end);
    }
    for chunk in chunks {
        // The headers of a RIFF chunk and of its `movi` list may follow.
        const HEADER_BYTES: u64 = 24;
        if chunk.end - chunk.start < file.size / TRAILER_SHARE {
            builder.read_on_opening(chunk.start..chunk.end.saturating_add(HEADER_BYTES));
        }
    }
    Ok(())
}

/// The little-endian number at `field` in `bytes`, or zero if the bytes end first.
fn little_endian(bytes: &[u8], field: Range<usize>) -> u64 {
    let field = bytes.get(field).unwrap_or_default();
    field.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// Whether the Random Index Pack that ends an MXF lists a partition that starts within `span` (SMPTE ST 377-1).
fn has_mxf_partition_within(file: &mut BufferedFile<'_>, span: &Range<u64>) -> Result<bool> {
    const KEY: &[u8] = b"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x11\x01\x00";
    let size = file.size;
    let pack_bytes = Octets(file.bytes(size.saturating_sub(4), 4)?).uint(4).unwrap_or(0);
    if pack_bytes > size.min(MAX_PARTITION_LIST_BYTES) {
        return Ok(false);
    }
    let pack = file.bytes(size - pack_bytes, pack_bytes.saturating_sub(4) as usize)?;
    // After the key and a length of under 12 bytes, each entry is a stream's id and an offset.
    let entries = pack.strip_prefix(KEY).unwrap_or_default().rchunks_exact(12);
    let mut offsets = entries.filter_map(|entry| Octets(entry).skip(4)?.uint(8));
    Ok(offsets.any(|offset| span.contains(&offset)))
}
