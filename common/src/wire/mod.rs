//! The packets on the wire. Numbers are big-endian; `docs/protocol.md` has the byte layout.

mod announcement;
mod documents;
mod fields;
mod seal;
#[cfg(test)]
mod tests;

pub use announcement::Page;
pub use documents::{decode_catalogue, encode_catalogue};
pub use fields::Fields;
pub use seal::{FrameDigest, Seal};

use crate::title::{FrameIndex, TitleId};

const MAGIC: [u8; 4] = *b"FZCT";
/// The version of the wire format.
pub const VERSION: u8 = 1;

const KIND_DATA: u8 = 1;
const KIND_ANNOUNCEMENT: u8 = 2;

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// Some other program's.
    #[error("not a Fuzzycast packet")]
    Foreign,
    /// From a release that speaks another version.
    #[error("wire version {0}, but this program speaks version {VERSION}")]
    Version(u8),
    /// Cut short, or a field is out of range.
    #[error("malformed")]
    Malformed,
    /// Altered, or not from the key's owner.
    #[error("the signature does not match")]
    Forged,
}

/// A datagram, sorted by kind.
#[derive(Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// Part of a frame's record.
    Data(DataHeader, &'a [u8]),
    /// A page of a catalogue, for [`Page::decode`].
    Announcement,
    /// A kind that a later release added, which is safe to ignore.
    Unknown,
}

impl<'a> Packet<'a> {
    /// Reads the header. Nothing is verified yet.
    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new(datagram);
        Ok(match read_preamble(&mut fields)? {
            KIND_DATA => {
                let title = TitleId(fields.array()?);
                let frame = FrameIndex(fields.u32()?);
                let packet = fields.u16()?.try_into().map_err(|_| WireError::Malformed)?;
                Self::Data(DataHeader { title, frame, packet }, fields.rest())
            }
            KIND_ANNOUNCEMENT => Self::Announcement,
            _ => Self::Unknown,
        })
    }
}

fn preamble(kind: u8) -> [u8; 6] {
    let [a, b, c, d] = MAGIC;
    [a, b, c, d, VERSION, kind]
}

/// Checks the magic number and the version, and returns the kind.
#[inline]
fn read_preamble(fields: &mut Fields<'_>) -> Result<u8, WireError> {
    if fields.array() != Ok(MAGIC) {
        return Err(WireError::Foreign);
    }
    match fields.u8()? {
        VERSION => fields.u8(),
        other => Err(WireError::Version(other)),
    }
}

/// Says which part of which record a packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataHeader {
    /// The title.
    pub title: TitleId,
    /// The frame in the title.
    pub frame: FrameIndex,
    /// The packet in the frame's record.
    pub packet: u8,
}

impl DataHeader {
    /// Its length on the wire.
    pub const BYTES: usize = 28;

    /// As it is on the wire.
    #[inline]
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..6].copy_from_slice(&preamble(KIND_DATA));
        bytes[6..22].copy_from_slice(&self.title.0);
        bytes[22..26].copy_from_slice(&self.frame.0.to_be_bytes());
        bytes[26..].copy_from_slice(&u16::from(self.packet).to_be_bytes());
        bytes
    }
}

/// What Ethernet, IPv4 and UDP add to a datagram.
pub const LINK_OVERHEAD: usize = 14 + 20 + 8;
