//! The wire format: datagram kinds and data headers. Numbers are big-endian; `docs/protocol.md` has the byte layout.

mod announcement;
mod documents;
mod fields;
#[doc(hidden)]
pub mod fixtures;
mod groups_in_use;
mod seal;
pub mod shards;
#[cfg(test)]
mod tests;

pub use announcement::{Coverage, Page, decode_listings, encode_listings};
pub use documents::{decode_catalogue, encode_catalogue};
pub use fields::{Fields, put_counted};
use fields::{require, valid};
pub use groups_in_use::GroupsInUse;
pub use seal::{FrameDigest, Seal};

use crate::title::{FrameIndex, Stripe, TitleId};

const MAGIC: [u8; 4] = *b"FZCT";
/// The version of the wire format.
pub(crate) const VERSION: u8 = 1;

const KIND_RECORD: u8 = 1;
const KIND_ANNOUNCEMENT: u8 = 2;
const KIND_PARITY: u8 = 3;
pub(crate) const KIND_ENVELOPE: u8 = 4;
const KIND_GROUPS_IN_USE: u8 = 5;

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// The datagram is not Fuzzycast's, or not of the kind expected.
    #[error("not a Fuzzycast packet")]
    Foreign,
    /// The sender uses this other version of the wire format.
    #[error("it speaks wire version {0} and this program version {VERSION}; upgrade the older one")]
    Version(u8),
    /// The message is truncated, or a field is out of range.
    #[error("malformed")]
    Malformed,
    /// The message was altered, or is not from the key's owner.
    #[error("the signature does not match")]
    Forged,
    /// The message is encrypted, and this program has no secret.
    #[error("it is encrypted; give its --secret")]
    Encrypted,
    /// The message is encrypted under a different secret.
    #[error("the --secret is wrong: it is encrypted with another")]
    WrongSecret,
    /// The message is not encrypted, and this program has a secret.
    #[error("it is not encrypted; leave out --secret")]
    InTheClear,
    /// The sender's key is not among those that the viewer trusts.
    #[error("its key is not one that --trust names")]
    Untrusted,
}

/// A datagram, sorted by kind.
#[derive(Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// The header and payload of a packet of a frame's record, or of a parity shard.
    Data(DataHeader, &'a [u8]),
    /// A page of a catalogue, perhaps encrypted.
    Announcement,
    /// Any other kind, such as [`GroupsInUse`] or one that a later release adds. A receiver can ignore it.
    Unknown,
}

impl<'a> Packet<'a> {
    /// Reads the header. Nothing is verified yet.
    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new(datagram);
        Ok(match read_preamble(&mut fields)? {
            KIND_RECORD => {
                let title = TitleId(fields.array()?);
                let frame = FrameIndex(fields.u32()?);
                let packet = fields.u16()?.try_into().map_err(|_| WireError::Malformed)?;
                Self::Data(DataHeader { title, piece: Piece::Record(frame, packet) }, fields.rest())
            }
            KIND_PARITY => {
                let title = TitleId(fields.array()?);
                // 48 bits: first frame (24), frames - 1 (6), parity shards - 1 (9), shard (9).
                let bits = u64::from(fields.u32()?) << 16 | u64::from(fields.u16()?);
                let field = |shift: u32, width: u32| (bits >> shift & ((1 << width) - 1)) as u16;
                let first = FrameIndex((bits >> 24) as u32);
                let stripe = valid(Stripe::new(first, field(18, 6) as u8 + 1, field(9, 9) + 1))?;
                let shard = field(0, 9);
                require(shard < stripe.parity_shards())?;
                Self::Data(DataHeader { title, piece: Piece::Parity(stripe, shard) }, fields.rest())
            }
            KIND_ANNOUNCEMENT | KIND_ENVELOPE => Self::Announcement,
            _ => Self::Unknown,
        })
    }
}

/// The six bytes that begin every datagram.
pub(crate) fn preamble(kind: u8) -> [u8; 6] {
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

/// What a data packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    /// A frame, and the packet's index within that frame's record.
    Record(FrameIndex, u8),
    /// A stripe, and the index of one of its parity shards.
    Parity(Stripe, u16),
}

/// Says which piece of which title a packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataHeader {
    /// The title.
    pub title: TitleId,
    /// The piece.
    pub piece: Piece,
}

impl DataHeader {
    /// The header's length on the wire: preamble 6, title id 16, position 6.
    pub const BYTES: usize = 28;

    /// The header's bytes on the wire.
    #[inline]
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let (kind, position) = match self.piece {
            Piece::Record(frame, packet) => {
                (KIND_RECORD, u64::from(frame.0) << 16 | u64::from(packet))
            }
            Piece::Parity(stripe, shard) => {
                let first = u64::from(stripe.span().start.0);
                let frames = stripe.frames().len() as u64 - 1;
                let parity = u64::from(stripe.parity_shards() - 1);
                (KIND_PARITY, first << 24 | frames << 18 | parity << 9 | u64::from(shard))
            }
        };
        let mut bytes = [0; Self::BYTES];
        bytes[..6].copy_from_slice(&preamble(kind));
        bytes[6..22].copy_from_slice(&self.title.0);
        bytes[22..].copy_from_slice(&position.to_be_bytes()[2..]);
        bytes
    }
}

/// The bytes that Ethernet, IPv4 and UDP headers add to a datagram.
pub const LINK_OVERHEAD: usize = 14 + 20 + 8;
/// The ratio of wire bytes to payload under TCP, whose 1514-byte Ethernet frames carry 1448 bytes.
pub const TCP_OVERHEAD: f64 = 1514.0 / 1448.0;
/// A receiver estimates its port's speed from the arrival times of this many packets at the start of a frame.
pub const TIMED_PACKETS: u8 = 10;
