//! MPEG transport streams (ISO/IEC 13818-1).
//!
//! Every packet is due when the unit that it carries is decoded. Tables and stuffing have no time
//! of their own, and go with what follows them.

mod packet;
mod pmt;

use std::collections::BTreeSet;
use std::io::{Read, Seek};

use super::{LastTimestamps, Needs, Probe, Role, Source, Splicer, Strays, SurveyError};
use packet::{PACKET_BYTES, Packet, Pid, SYNC};

/// From one packet to the next: plain, M2TS with its arrival times, and DVB with its parity.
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

/// Reports every packet that has a time, and gives the media type.
///
/// Most files are read once. One is read again if what that pass found changes its times.
pub(super) fn walk(
    source: &mut Source<impl Read + Seek>,
    stride: usize,
    needs: &mut Needs,
) -> Result<&'static str, SurveyError> {
    let mut hints = Hints::default();
    let mut found = pass(source, stride, &hints, needs)?;
    if !needs.has_duration() {
        hints.side_streams = Some(found.side_streams);
        needs.clear();
        found = pass(source, stride, &hints, needs)?;
    }
    if !found.strays.is_empty() {
        hints.strays = found.strays;
        needs.clear();
        pass(source, stride, &hints, needs)?;
    }
    Ok("video/mp2t")
}

/// What an earlier pass has shown.
#[derive(Default)]
struct Hints {
    /// A unit with one of these timestamps takes the time of the unit before it.
    strays: Strays,
    /// Set if no stream was known for sound or pictures by its first bytes, as DTS Express, AC-4
    /// and sound after an ID3 tag are not. Every stream but these then counts as sound.
    side_streams: Option<BTreeSet<Pid>>,
}

/// What a pass finds besides the times.
#[derive(Default)]
struct Findings {
    strays: Strays,
    /// Those that a PMT lists as subtitles or data.
    side_streams: BTreeSet<Pid>,
}

fn pass(
    source: &mut Source<impl Read + Seek>,
    stride: usize,
    hints: &Hints,
    needs: &mut Needs,
) -> Result<Findings, SurveyError> {
    let size = source.size();
    let mut found = Findings::default();
    let mut splicer = Splicer::default();
    let mut units = vec![None; Pid::COUNT];
    let mut last_timestamps = LastTimestamps::default();
    let mut synced = false;
    let mut offset = 0;
    while offset + PACKET_BYTES as u64 <= size {
        let window = source.window(offset, PACKETS_TO_SYNC * stride)?;
        synced = if synced { window[0] == SYNC } else { in_sync(window, stride, PACKETS_TO_SYNC) };
        if !synced {
            let garbage = window[1..].iter().take_while(|byte| **byte != SYNC).count();
            offset += 1 + garbage as u64;
            continue;
        }
        if let Some(packet) = Packet::parse(&window[..PACKET_BYTES]) {
            let stream = packet.pid.as_usize();
            let current = &mut units[stream];
            if let Some(mut unit) = packet.unit() {
                if hints.side_streams.as_ref().is_some_and(|side| !side.contains(&packet.pid)) {
                    unit.role = Role::Main;
                }
                if !hints.strays.contains(offset) {
                    *current = splicer.place(stream, &unit);
                }
                if let Some((_, Role::Main)) = current {
                    last_timestamps.note(stream, offset);
                    found.strays.note(stream, offset, unit.ticks);
                }
            } else if let Some(section) = packet.section() {
                found.side_streams.extend(pmt::side_streams(section));
            }
            if let Some((time, role)) = *current {
                needs.sample(offset..offset + PACKET_BYTES as u64, time, role)?;
            }
        }
        offset += stride as u64;
    }
    needs.plays_until(splicer.end());
    needs.opening.probe = Some(Probe::Long);
    needs.opening.tail_bytes = last_timestamps.tail_bytes(size);
    Ok(found)
}

/// Whether that many packets start here. The control bits rule out a mere run of sync bytes.
fn in_sync(bytes: &[u8], stride: usize, packets: usize) -> bool {
    let starts_packet = |index| matches!(bytes.get(index * stride..), Some([SYNC, _, _, control, ..]) if control & 0x30 != 0);
    (0..packets).all(starts_packet)
}
