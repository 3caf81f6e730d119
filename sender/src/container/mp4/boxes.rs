use std::iter;

use crate::container::source::Fields;

/// A box's four-letter name.
pub(super) type Kind = [u8; 4];

/// The start of a box.
pub(super) struct Header {
    pub(super) kind: Kind,
    /// The size of the header alone.
    pub(super) bytes: u64,
    /// The size of the header and the body.
    pub(super) box_bytes: u64,
}

impl Header {
    pub(super) const MAX_BYTES: usize = 16;

    /// A box of size zero fills the `room` that is left.
    pub(super) fn parse(start: &[u8], room: u64) -> Option<Self> {
        let mut fields = Fields(start);
        let (size, kind) = (fields.uint(4)?, fields.u32()?.to_be_bytes());
        let (bytes, box_bytes) = match size {
            0 => (8, room),
            1 => (16, fields.uint(8)?),
            _ => (8, size),
        };
        (box_bytes >= bytes).then_some(Self { kind, bytes, box_bytes })
    }
}

/// The bodies of the boxes of one kind in `parent`, up to the first box that does not fit.
pub(super) fn children<'a>(
    mut parent: Fields<'a>,
    kind: &Kind,
) -> impl Iterator<Item = Fields<'a>> {
    iter::from_fn(move || {
        loop {
            let header = Header::parse(parent.0, parent.0.len() as u64)?;
            let whole = Fields(parent.take(header.box_bytes.try_into().ok()?)?);
            if header.kind == *kind {
                return whole.skip(header.bytes as usize);
            }
        }
    })
}

/// What follows the last whole box in `parent`.
pub(super) fn remnant(mut parent: Fields<'_>) -> Fields<'_> {
    while let Some(rest) = Header::parse(parent.0, parent.0.len() as u64)
        .and_then(|header| parent.skip(header.box_bytes.try_into().ok()?))
    {
        parent = rest;
    }
    parent
}

/// The body of the first box on that path.
pub(super) fn find<'a>(parent: Fields<'a>, path: &[&Kind]) -> Option<Fields<'a>> {
    path.iter().try_fold(parent, |parent, kind| children(parent, kind).next())
}

/// Reads a box's version and flags, and gives the size of its times.
pub(super) fn time_bytes(body: &mut Fields<'_>) -> Option<usize> {
    Some(if body.u32()? >> 24 == 1 { 8 } else { 4 })
}

/// The rows of a box that holds a version, a count and a table.
pub(super) fn rows(body: Fields<'_>, row_bytes: usize) -> Option<impl Iterator<Item = Fields<'_>>> {
    let mut body = body.skip(4)?;
    let len = (body.u32()? as usize).checked_mul(row_bytes)?;
    Some(body.take(len)?.chunks_exact(row_bytes).map(Fields))
}
