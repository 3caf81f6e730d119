//! Finds the boxes of an MP4, and reads the fields that many of them share.

use std::iter;

use crate::container::Octets;

/// A box's four-letter name.
pub(super) type BoxType = [u8; 4];

pub(super) struct BoxHeader {
    pub(super) kind: BoxType,
    /// The size of the header alone.
    pub(super) bytes: u64,
    /// The size of the header and the body.
    pub(super) box_bytes: u64,
}

impl BoxHeader {
    pub(super) const MAX_BYTES: usize = 16;

    /// `room` is the number of bytes left in the parent, all of which a box with a stated size of zero fills.
    pub(super) fn parse(start: &[u8], room: u64) -> Option<Self> {
        let mut fields = Octets(start);
        let (size, kind) = (fields.uint(4)?, fields.u32()?.to_be_bytes());
        let (bytes, box_bytes) = match size {
            0 => (8, room),
            1 => (16, fields.uint(8)?),
            _ => (8, size),
        };
        (box_bytes >= bytes).then_some(Self { kind, bytes, box_bytes })
    }
}

/// Takes the first box from `parent`, and gives its type and body. `None` if the box does not fit.
pub(super) fn next_box<'a>(parent: &mut Octets<'a>) -> Option<(BoxType, Octets<'a>)> {
    let header = BoxHeader::parse(parent.0, parent.0.len() as u64)?;
    let whole = Octets(parent.take(header.box_bytes.try_into().ok()?)?);
    Some((header.kind, whole.skip(header.bytes as usize)?))
}

/// The bodies of the boxes of one kind in `parent`, up to the first box that does not fit.
pub(super) fn children<'a>(parent: Octets<'a>, kind: &BoxType) -> impl Iterator<Item = Octets<'a>> {
    let mut rest = parent;
    let boxes = iter::from_fn(move || next_box(&mut rest));
    boxes.filter(move |(found, _)| found == kind).map(|(_, body)| body)
}

/// The body of the box that `path` leads to from `parent`, taking the first box of each kind.
pub(super) fn find<'a>(parent: Octets<'a>, path: &[&BoxType]) -> Option<Octets<'a>> {
    path.iter().try_fold(parent, |parent, kind| children(parent, kind).next())
}

/// Reads a box's version and flags, and gives the width of its time fields: 8 bytes in version 1, or else 4.
pub(super) fn time_bytes(body: &mut Octets<'_>) -> Option<usize> {
    Some(if body.u32()? >> 24 == 1 { 8 } else { 4 })
}

/// The clock rate in an `mvhd` or `mdhd`, or the track's id in a `tkhd`. Each follows two dates.
pub(super) fn field_after_dates(mut body: Octets<'_>) -> Option<u32> {
    let width = time_bytes(&mut body)?;
    body.skip(2 * width)?.u32()
}

/// The rows of a box that holds a version, a count and a table.
pub(super) fn rows(body: Octets<'_>, row_bytes: usize) -> Option<impl Iterator<Item = Octets<'_>>> {
    let mut body = body.skip(4)?;
    let len = (body.u32()? as usize).checked_mul(row_bytes)?;
    Some(body.take(len)?.chunks_exact(row_bytes).map(Octets))
}
