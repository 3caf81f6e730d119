//! A track's sample tables (`stbl`). They are read side by side and never expanded, so a false count costs no memory.

use super::BAD_INDEX;
use super::boxes::{find, rows};
use super::track::{Mp4Track, TrackType};
use crate::container::{Octets, Result, SurveyBuilder};

/// Uncompressed audio lists tens of thousands of samples a second. Players read this many at once.
const RAW_AUDIO_BATCH: u64 = 1024;

/// Adds every sample in an `stbl`.
pub(super) fn add_samples(
    stbl: Octets<'_>,
    track: &mut Mp4Track,
    builder: &mut SurveyBuilder,
) -> Result<()> {
    let count = sample_count(stbl).unwrap_or(0);
    if count == 0 {
        return Ok(());
    }
    for (_, offset) in pairs(find(stbl, &[b"ctts"]), 8).into_iter().flatten() {
        track.note_composition_offset(offset as i32);
    }
    let mut durations = pairs(find(stbl, &[b"stts"]), 8).ok_or(BAD_INDEX)?.peekable();
    let is_raw_audio = track.media == TrackType::Audio && matches!(durations.peek(), Some((_, 1)));
    let sizes = SampleSizes::parse(stbl, is_raw_audio).ok_or(BAD_INDEX)?;

    let mut sample = 0;
    // The current row of `stts`: how many of its samples are left, and the duration of each.
    let (mut run_left, mut run_ticks) = (0, 0);
    for chunk in chunks(stbl).ok_or(BAD_INDEX)? {
        let mut offset = chunk.offset;
        let chunk_end = count.min(sample + chunk.samples);
        while sample < chunk_end {
            while run_left == 0 {
                // The last duration goes on if the table is short.
                (run_left, run_ticks) = durations.next().unwrap_or((u64::MAX, run_ticks));
            }
            let most = run_left.min(chunk_end - sample);
            let (samples, bytes) = sizes.batch(sample, most).ok_or(BAD_INDEX)?;
            offset = track.push(offset, bytes, samples * run_ticks, builder)?;
            sample += samples;
            run_left -= samples;
        }
    }
    if sample == count { Ok(()) } else { Err(BAD_INDEX) }
}

/// How many samples an `stbl` lists.
pub(super) fn sample_count(stbl: Octets<'_>) -> Option<u64> {
    find(stbl, &[b"stsz"]).or_else(|| find(stbl, &[b"stz2"]))?.skip(8)?.uint(4)
}

/// The first two 32-bit fields of each row of a table, such as a count of samples and their duration in `stts`.
fn pairs(table: Option<Octets<'_>>, row_bytes: usize) -> Option<impl Iterator<Item = (u64, u64)>> {
    Some(rows(table?, row_bytes)?.map_while(|mut row| row.uint(4).zip(row.uint(4))))
}

/// Samples that lie back to back.
struct SampleChunk {
    offset: u64,
    samples: u64,
}

/// The chunks of a track: their offsets from `stco` or `co64`, and their sample counts from `stsc`.
fn chunks(stbl: Octets<'_>) -> Option<impl Iterator<Item = SampleChunk>> {
    let (offsets, width) = match find(stbl, &[b"co64"]) {
        Some(co64) => (co64, 8),
        None => (find(stbl, &[b"stco"])?, 4),
    };
    let mut runs = pairs(find(stbl, &[b"stsc"]), 12)?.peekable();
    let mut samples = 0;
    Some(rows(offsets, width)?.zip(1..).map_while(move |(mut row, number)| {
        while let Some((_, per_chunk)) = runs.next_if(|(first_chunk, _)| *first_chunk <= number) {
            samples = per_chunk;
        }
        Some(SampleChunk { offset: row.uint(width)?, samples })
    }))
}

/// The sizes of a track's samples, from `stsz` or `stz2`.
enum SampleSizes<'a> {
    /// Every sample has this many bytes.
    Constant(u64),
    /// Uncompressed audio, in which each run of `samples` takes `bytes`.
    RawAudio { samples: u64, bytes: u64 },
    /// `table` has an entry of `bits` for each sample.
    Listed { table: Octets<'a>, bits: u64 },
}

impl<'a> SampleSizes<'a> {
    fn parse(stbl: Octets<'a>, is_raw_audio: bool) -> Option<Self> {
        let Some(stsz) = find(stbl, &[b"stsz"]) else {
            let stz2 = find(stbl, &[b"stz2"])?;
            let bits = stz2.skip(7)?.uint(1).filter(|bits| matches!(bits, 4 | 8 | 16))?;
            return Some(Self::Listed { table: stz2.skip(12)?, bits });
        };
        Some(match stsz.skip(4)?.uint(4)? {
            0 => Self::Listed { table: stsz.skip(12)?, bits: 32 },
            1 if is_raw_audio => Self::described(stbl).unwrap_or(Self::Constant(1)),
            bytes if is_raw_audio => Self::RawAudio { samples: 1, bytes },
            bytes => Self::Constant(bytes),
        })
    }

    /// Old QuickTime audio states a sample size of 1. The real size is in its sound description, of version 0, 1 or 2.
    fn described(stbl: Octets<'_>) -> Option<Self> {
        let description = find(stbl, &[b"stsd"])?.skip(24)?;
        let field = |offset, len| description.skip(offset)?.uint(len);
        let (samples, bytes) = match field(0, 2)? {
            0 => (1, field(8, 2)? * field(10, 2)? / 8),
            1 => (field(20, 4)?, field(28, 4)?),
            _ => (field(52, 4)?, field(48, 4)?),
        };
        (samples > 0 && bytes > 0).then_some(Self::RawAudio { samples, bytes })
    }

    /// How many samples a player reads at once from sample number `first` on, up to `most`, and their total bytes.
    fn batch(&self, first: u64, most: u64) -> Option<(u64, u64)> {
        match *self {
            Self::Constant(bytes) => Some((1, bytes)),
            Self::RawAudio { samples, bytes } => {
                let batch = most.min((RAW_AUDIO_BATCH / samples).max(1) * samples);
                Some((batch, batch * bytes / samples))
            }
            Self::Listed { table, bits } => {
                let mut entry = table.skip((first * bits / 8).try_into().ok()?)?;
                let value = entry.uint(bits.div_ceil(8) as usize)?;
                let bytes = match (bits, first % 2) {
                    (4, 0) => value >> 4,
                    (4, _) => value & 0xf,
                    _ => value,
                };
                Some((1, bytes))
            }
        }
    }
}
