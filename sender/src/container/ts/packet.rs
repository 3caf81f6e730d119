//! The header of a transport stream packet, and of the PES packet or table that starts in it.

use crate::container::{Octets, SampleRole, Ticks};

pub(super) const PACKET_BYTES: usize = 188;
pub(super) const SYNC: u8 = 0x47;

/// A packet identifier: the 13-bit number of a stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pid(pub(super) u16);

impl Pid {
    pub(super) const COUNT: usize = 1 << 13;

    /// From the two bytes whose low bits hold it.
    pub(super) fn from_field(field: u16) -> Self {
        Self(field & 0x1fff)
    }
}

/// A packet with a payload that can be read.
pub(super) struct TsPacket<'a> {
    pub(super) pid: Pid,
    /// The payload, if a PES packet or a table starts in it (`payload_unit_start_indicator`).
    unit_start: Option<Octets<'a>>,
}

impl<'a> TsPacket<'a> {
    /// `None` if the packet is marked as damaged, is scrambled, or has no payload.
    #[inline]
    pub(super) fn parse(packet: &'a [u8]) -> Option<Self> {
        let ([_, high, low, control], rest) = packet.split_first_chunk()?;
        let payload = match (high & 0x80, control >> 4) {
            (0, 0b0001) => Octets(rest),
            (0, 0b0011) => Octets(rest).skip(1 + usize::from(*rest.first()?))?,
            _ => return None,
        };
        let pid = Pid::from_field(u16::from_be_bytes([*high, *low]));
        Some(Self { pid, unit_start: (high & 0x40 != 0).then_some(payload) })
    }

    /// The section of a table that starts here. A PES packet reads as one with a table id of zero.
    #[inline]
    pub(super) fn section(&self) -> Option<Octets<'a>> {
        let mut payload = self.unit_start?;
        let pointer = payload.uint(1)?;
        payload.skip(pointer as usize)
    }

    /// The DTS, or else the PTS, of the PES packet that starts here, and its stream's role. `None` if there is neither.
    #[inline]
    pub(super) fn pes_timestamp(&self) -> Option<(Ticks, SampleRole)> {
        let pes = self.unit_start?.0;
        let [0, 0, 1, stream, _, _, 0x80..=0xbf, flags, header_len, ref rest @ ..] = *pes else {
            return None;
        };
        let stamp_offset = match flags >> 6 {
            0b10 => 0,
            0b11 => 5,
            _ => return None,
        };
        // Three runs of bits, each followed by a marker.
        let bits = Octets(rest).skip(stamp_offset)?.uint(5)?;
        let ticks = (bits >> 33 & 0x7) << 30 | (bits >> 17 & 0x7fff) << 15 | bits >> 1 & 0x7fff;
        let role = match (stream, rest.get(header_len.into()..).unwrap_or_default()) {
            // The stream ids of MPEG audio and video, and the extended id, which VC-1 and Blu-ray's audio use.
            (0xc0..=0xef | 0xfd, _) => SampleRole::Main,
            // Subtitles and data share the private stream with AC-3, DTS and Opus.
            (0xbd, [0x0b, 0x77, ..] | [0x7f, 0xe0..=0xff, ..]) => SampleRole::Main,
            _ => SampleRole::Side,
        };
        Some((Ticks(ticks), role))
    }
}
