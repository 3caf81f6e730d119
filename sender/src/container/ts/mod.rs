//! MPEG transport streams (ISO/IEC 13818-1).
//!
//! Every packet is due when the PES packet that it carries part of is decoded. Tables and stuffing have no time of
//! their own, and are due with what follows them.

mod packet;
mod pmt;

use std::collections::BTreeSet;

use fuzzycast_common::units::PlayTime;

use super::{BufferedFile, LastTimestamps, Outliers, SampleRole, Splicer, StreamProbe};
use super::{Result, SurveyBuilder};
use packet::{PACKET_BYTES, Pid, SYNC, TsPacket};

/// The bytes from one packet's start to the next: plain, M2TS with its arrival times, and DVB with its parity.
const STRIDES: [usize; 3] = [PACKET_BYTES, 192, 204];
/// Packets in a row that show a file to be a transport stream. Noise has them once in 2^64 bytes.
const PACKETS_TO_RECOGNISE: usize = 8;
/// Packets in a row that show where they start, at first and after garbage.
const PACKETS_TO_SYNC: usize = 4;

/// The distance between packets, if a file that starts like this is a transport stream.
pub(super) fn recognise(start: &[u8]) -> Option<usize> {
    (0..start.len()).find_map(|offset| {
        STRIDES.into_iter().find(|stride| in_sync(&start[offset..], *stride, PACKETS_TO_RECOGNISE))
    })
}

/// Adds every packet that has a time. Most files are read once, but what one pass finds may call for another.
pub(super) fn parse(file: &mut BufferedFile<'_>, stride: usize) -> Result<SurveyBuilder> {
    let mut hints = Hints::default();
    let (mut builder, mut found) = pass(file, stride, &hints)?;
    if builder.duration() == PlayTime::ZERO {
        // No stream's first bytes showed it to be audio or video, as with DTS Express, AC-4 or audio after an ID3 tag.
        hints.side_streams = found.side_streams;
        drop(builder); // Frees its cells before the next pass allocates more.
        (builder, found) = pass(file, stride, &hints)?;
    }
    if !found.outliers.is_empty() {
        hints.outliers = found.outliers;
        drop(builder);
        (builder, _) = pass(file, stride, &hints)?;
    }
    Ok(builder)
}

/// What one pass over the file finds that a later pass can use.
#[derive(Default)]
struct Hints {
    /// The offsets of the packets with damaged timestamps. Each takes the time of the PES packet before it.
    outliers: BTreeSet<u64>,
    /// The streams that a PMT lists as subtitles or data. A pass that is given these takes all others for audio.
    side_streams: Option<BTreeSet<Pid>>,
}

fn pass(
    file: &mut BufferedFile<'_>,
    stride: usize,
    hints: &Hints,
) -> Result<(SurveyBuilder, Hints)> {
    let size = file.size;
    let mut builder = SurveyBuilder::new(size);
    let mut outliers = Outliers::default();
    let mut side_streams = BTreeSet::new();
    let mut splicer = Splicer::default();
    // For each PID, the time and role of its current PES packet.
    let mut current_pes = vec![None; Pid::COUNT];
    let mut last_timestamps = LastTimestamps::default();
    let mut synced = false;
    let mut offset = 0;
    while offset + PACKET_BYTES as u64 <= size {
        let window = file.window(offset, PACKETS_TO_SYNC * stride)?;
        synced = if synced { window[0] == SYNC } else { in_sync(window, stride, PACKETS_TO_SYNC) };
        if !synced {
            let garbage = window[1..].iter().take_while(|byte| **byte != SYNC).count();
            offset += 1 + garbage as u64;
            continue;
        }
        if let Some(packet) = TsPacket::parse(&window[..PACKET_BYTES]) {
            let stream = usize::from(packet.pid.0);
            let current = &mut current_pes[stream];
            if let Some((ticks, mut role)) = packet.pes_timestamp() {
                if hints.side_streams.as_ref().is_some_and(|side| !side.contains(&packet.pid)) {
                    role = SampleRole::Main;
                }
                if !hints.outliers.contains(&offset) {
                    *current = splicer.place(stream, ticks, role);
                }
                if let Some((_, SampleRole::Main)) = current {
                    last_timestamps.note(stream, offset);
                    outliers.note(stream, offset, ticks);
                }
            } else if let Some(section) = packet.section() {
                side_streams.extend(pmt::side_streams(section));
            }
            if let Some((time, role)) = *current {
                builder.add_sample(offset..offset + PACKET_BYTES as u64, time, role)?;
            }
        }
        offset += stride as u64;
    }
    builder.plays_until(splicer.end());
    builder.opening.probe = Some(StreamProbe::Long);
    builder.opening.tail_bytes = last_timestamps.tail_bytes(size);
    builder.media_type = "video/mp2t";
    Ok((builder, Hints { outliers: outliers.found, side_streams: Some(side_streams) }))
}

/// Whether `bytes` starts with that many packets. Checking `adaptation_field_control` rules out a run of sync bytes.
fn in_sync(bytes: &[u8], stride: usize, packets: usize) -> bool {
    let starts_packet = |index| matches!(bytes.get(index * stride..), Some([SYNC, _, _, control, ..]) if control & 0x30 != 0);
    (0..packets).all(starts_packet)
}
