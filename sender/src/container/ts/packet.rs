use crate::container::Role;
use crate::container::source::Fields;
use crate::container::splicer::{Ticks, Unit};

pub(super) const PACKET_BYTES: usize = 188;
pub(super) const SYNC: u8 = 0x47;

/// A stream's number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pid(u16);

impl Pid {
    pub(super) const COUNT: usize = 1 << 13;

    /// From the two bytes whose low bits hold it.
    pub(super) fn from_field(field: u16) -> Self {
        Self(field & 0x1fff)
    }

    pub(super) fn as_usize(self) -> usize {
        self.0.into()
    }
}

/// A packet with a payload that can be read.
pub(super) struct Packet<'a> {
    pub(super) pid: Pid,
    starts_unit: bool,
    payload: Fields<'a>,
}

impl<'a> Packet<'a> {
    /// `None` if it is marked as damaged, is scrambled, or has no payload.
    #[inline]
    pub(super) fn parse(packet: &'a [u8]) -> Option<Self> {
        let ([_, high, low, control], rest) = packet.split_first_chunk()?;
        let payload = match (high & 0x80, control >> 4) {
            (0, 0b0001) => Fields(rest),
            (0, 0b0011) => Fields(rest).skip(1 + usize::from(*rest.first()?))?,
            _ => return None,
        };
        let pid = Pid::from_field(u16::from_be_bytes([*high, *low]));
        Some(Self { pid, starts_unit: high & 0x40 != 0, payload })
    }

    /// The section of a table that starts here. A PES packet reads as one with a table id of zero.
    #[inline]
    pub(super) fn section(&self) -> Option<Fields<'a>> {
        let pointer = self.payload.0.first().filter(|_| self.starts_unit)?;
        self.payload.skip(1 + usize::from(*pointer))
    }

    /// The PES packet that starts here, if it has a timestamp.
    #[inline]
    pub(super) fn unit(&self) -> Option<Unit> {
        if !self.starts_unit {
            return None;
        }
        let [0, 0, 1, stream, _, _, 0x80..=0xbf, flags, header_len, ref rest @ ..] =
            *self.payload.0
        else {
            return None;
        };
        let stamp_offset = match flags >> 6 {
            0b10 => 0,
            0b11 => 5,
            _ => return None,
        };
        // Three runs of bits, each followed by a marker.
        let bits = Fields(rest).skip(stamp_offset)?.uint(5)?;
        let ticks = (bits >> 33 & 0x7) << 30 | (bits >> 17 & 0x7fff) << 15 | bits >> 1 & 0x7fff;
        let role = match (stream, rest.get(header_len.into()..).unwrap_or_default()) {
            (0xc0..=0xef | 0xfd, _) => Role::Main,
            // Subtitles and data share the private stream with AC-3, DTS and Opus.
            (0xbd, [0x0b, 0x77, ..] | [0x7f, 0xe0..=0xff, ..]) => Role::Main,
            _ => Role::Side,
        };
        Some(Unit { ticks: Ticks(ticks), role })
    }
}
