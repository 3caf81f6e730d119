//! The packets on the wire. Numbers are big-endian; `docs/protocol.md` has the byte layout.

mod announcement;
mod documents;
mod fields;
mod groups_in_use;
mod seal;
pub mod shards;
#[cfg(test)]
mod tests;

pub use announcement::{Coverage, Page, decode_listings, encode_listings};
pub use documents::{decode_catalogue, encode_catalogue};
pub use fields::Fields;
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
    /// Some other program's.
    #[error("not a Fuzzycast packet")]
    Foreign,
    /// From a release that speaks another version.
    #[error("it speaks wire version {0} and this program version {VERSION}; upgrade the older one")]
    Version(u8),
    /// Cut short, or a field is out of range.
    #[error("malformed")]
    Malformed,
    /// Altered, or not from the key's owner.
    #[error("the signature does not match")]
    Forged,
    /// It needs a secret.
    #[error("it is encrypted; give its --secret")]
    Encrypted,
    /// It needs another secret.
    #[error("the --secret is wrong: it is encrypted with another")]
    WrongSecret,
    /// A viewer with a secret takes nothing else.
    #[error("it is not encrypted; leave out --secret")]
    InTheClear,
    /// From a key that the viewer has not named.
    #[error("its key is not one that --trust names")]
    Untrusted,
}

/// A datagram, sorted by kind.
#[derive(Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// Part of a frame's record, or parity.
    Data(DataHeader, &'a [u8]),
    /// A page of a catalogue, perhaps encrypted.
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
            KIND_RECORD => {
                let (title, frame) = (TitleId(fields.array()?), FrameIndex(fields.u32()?));
                let packet = fields.u16()?.try_into().map_err(|_| WireError::Malformed)?;
                Self::Data(DataHeader { title, piece: Piece::Record(frame, packet) }, fields.rest())
            }
            KIND_PARITY => {
                let (title, bits) = (
                    TitleId(fields.array()?),
                    u64::from(fields.u32()?) << 16 | u64::from(fields.u16()?),
                );
                let field = |shift: u32, width: u32| (bits >> shift & ((1 << width) - 1)) as u16;
                let stripe = Stripe::new(
                    FrameIndex((bits >> 24) as u32),
                    field(18, 6) as u8 + 1,
                    field(9, 9) + 1,
                );
                let stripe = stripe
                    .filter(|stripe| field(0, 9) < stripe.parity_shards())
                    .ok_or(WireError::Malformed)?;
                Self::Data(
                    DataHeader { title, piece: Piece::Parity(stripe, field(0, 9)) },
                    fields.rest(),
                )
            }
            KIND_ANNOUNCEMENT | KIND_ENVELOPE => Self::Announcement,
            _ => Self::Unknown,
        })
    }
}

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
    /// That packet of that frame's record.
    Record(FrameIndex, u8),
    /// That parity shard of that stripe.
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
    /// Its length on the wire.
    pub const BYTES: usize = 28;

    /// As it is on the wire.
    #[inline]
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let (kind, position) = match self.piece {
            Piece::Record(frame, packet) => {
                (KIND_RECORD, u64::from(frame.0) << 16 | u64::from(packet))
            }
            Piece::Parity(stripe, shard) => {
                let (first, frames) =
                    (u64::from(stripe.span().start.0), stripe.frames().len() as u64);
                (
                    KIND_PARITY,
                    first << 24
                        | (frames - 1) << 18
                        | u64::from(stripe.parity_shards() - 1) << 9
                        | u64::from(shard),
                )
            }
        };
        let mut bytes = [0; Self::BYTES];
        bytes[..6].copy_from_slice(&preamble(kind));
        bytes[6..22].copy_from_slice(&self.title.0);
        bytes[22..].copy_from_slice(&position.to_be_bytes()[2..]);
        bytes
    }
}

/// What Ethernet, IPv4 and UDP add to a datagram.
pub const LINK_OVERHEAD: usize = 14 + 20 + 8;
/// How much larger bytes are on the wire by TCP, whose segments carry 1448 bytes in 1514.
pub const TCP_OVERHEAD: f64 = 1514.0 / 1448.0;
/// A receiver times this many packets at the start of a frame to learn its port's speed.
pub const TIMED_PACKETS: u8 = 10;
