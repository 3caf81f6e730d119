//! The program map table, which says what each stream holds (ISO/IEC 13818-1, 2.4.4.8).

use std::iter;

use super::packet::Pid;
use crate::container::Octets;

const TABLE_ID: u64 = 0x02;
const CRC_BYTES: usize = 4;

/// The streams that a PMT lists as subtitles or data, as far as `section` holds the list. Other tables give none.
pub(super) fn side_streams(section: Octets<'_>) -> impl Iterator<Item = Pid> {
    let mut entries = entries(section).unwrap_or_default();
    let next = move || {
        let stream_type = entries.uint(1)?;
        let pid = Pid::from_field(entries.uint(2)? as u16);
        let descriptors = descriptors(&mut entries)?;
        // Metadata in PES packets, and Blu-ray's subtitles and menus.
        Some((pid, matches!(stream_type, 0x15 | 0x90..=0x92) || has_side_descriptor(descriptors)))
    };
    iter::from_fn(next).filter_map(|(pid, is_side)| is_side.then_some(pid))
}

/// The list of streams in a PMT.
fn entries(mut section: Octets<'_>) -> Option<Octets<'_>> {
    section.uint(1).filter(|id| *id == TABLE_ID)?;
    let len = (section.uint(2)? as usize & 0xfff).checked_sub(CRC_BYTES)?;
    // Skips the programme's number, the version, two section numbers and the PCR's PID.
    let mut body = Octets(section.0.get(..len).unwrap_or(section.0)).skip(7)?;
    descriptors(&mut body)?;
    Some(body)
}

/// Reads a list of descriptors, which follows its length.
fn descriptors<'a>(fields: &mut Octets<'a>) -> Option<Octets<'a>> {
    let len = fields.uint(2)? as usize & 0xfff;
    fields.take(len).map(Octets)
}

fn has_side_descriptor(mut descriptors: Octets<'_>) -> bool {
    let next = || {
        let (tag, len) = descriptors.uint(1).zip(descriptors.uint(1))?;
        Some((tag, descriptors.take(len as usize)?))
    };
    iter::from_fn(next).any(|(tag, body)| match tag {
        // A registered format.
        0x05 => body.starts_with(b"ID3 ") || body.starts_with(b"KLVA"),
        // Metadata, and DVB's VBI data, teletext and subtitles (ETSI EN 300 468, 6.1).
        0x26 | 0x45 | 0x46 | 0x56 | 0x59 => true,
        _ => false,
    })
}
