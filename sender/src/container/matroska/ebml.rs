//! Reads EBML (RFC 8794), the tree of elements that Matroska is made of, and skips over damage.

use std::ops::Range;

use super::id;
use crate::container::completeness::missing_bytes;
use crate::container::{BufferedFile, Octets, Result, SurveyError};

/// An id of four bytes and a size of eight.
const MAX_HEADER_BYTES: usize = 12;
/// The most that is read of an element's body: a number, a block's header, or enough of a name to identify it.
const MAX_VALUE_BYTES: u64 = 32;

/// Where an element lies.
pub(super) struct Element {
    pub(super) id: u32,
    pub(super) start: u64,
    /// Empty if its size is unknown.
    pub(super) body: Range<u64>,
}

/// The elements of a file, each parent before its children.
///
/// An id means the same wherever it is, so the walk keeps no stack and never needs to know where a parent ends.
/// Elements of unknown size then need no special handling.
pub(super) struct Elements<'a, 'r> {
    file: &'a mut BufferedFile<'r>,
    offset: u64,
    /// Where the segment ends, if it states its size and the file holds all of it.
    segment_end: Option<u64>,
    /// Where the segment says that it ends, even if the file stops short of that.
    pub(super) stated_end: Option<u64>,
}

impl<'a, 'r> Elements<'a, 'r> {
    pub(super) fn new(file: &'a mut BufferedFile<'r>) -> Self {
        Self { file, offset: 0, segment_end: None, stated_end: None }
    }

    /// The children of `parent`, an element that this walk does not enter.
    pub(super) fn within(&mut self, parent: &Element) -> Elements<'_, 'r> {
        let Range { start, end } = parent.body;
        Elements { offset: start, segment_end: Some(end), ..Elements::new(self.file) }
    }

    /// Where the walk will stop.
    pub(super) fn end(&self) -> u64 {
        self.segment_end.unwrap_or(self.file.size)
    }

    pub(super) fn next(&mut self) -> Result<Option<Element>> {
        let end = self.end();
        while self.offset < end {
            let header = self.file.window(self.offset, MAX_HEADER_BYTES)?;
            match parse_header(header, self.offset) {
                Some(element) if is_entered(element.id) || element.body.end <= end => {
                    let Element { id, body, .. } = &element;
                    if *id == id::SEGMENT && !body.is_empty() {
                        missing_bytes(end, body.end)?;
                        self.stated_end = Some(body.end);
                        self.segment_end = (body.end <= end).then_some(body.end);
                    }
                    self.offset = if is_entered(*id) { body.start } else { body.end };
                    return Ok(Some(element));
                }
                _ => self.skip_damage(end)?,
            }
        }
        Ok(None)
    }

    /// The start of an element's body.
    pub(super) fn value(&mut self, element: &Element) -> Result<Octets<'_>> {
        let len = (element.body.end - element.body.start).min(MAX_VALUE_BYTES);
        self.file.bytes(element.body.start, len as usize).map(Octets)
    }

    pub(super) fn uint(&mut self, element: &Element) -> Result<u64> {
        let mut value = self.value(element)?;
        Ok(value.uint(value.0.len()).unwrap_or(0))
    }

    /// Moves to the next cluster. If there is none, that is an error only in a segment that the file holds whole: a
    /// live recording or a file that was cut short may stop anywhere.
    fn skip_damage(&mut self, end: u64) -> Result<()> {
        let mark = id::CLUSTER.to_be_bytes();
        self.offset += 1;
        while self.offset + mark.len() as u64 <= end {
            let window = self.file.window(self.offset, mark.len())?;
            if let Some(found) = window.windows(mark.len()).position(|bytes| bytes == mark) {
                self.offset += found as u64;
                return Ok(());
            }
            self.offset += (window.len() + 1 - mark.len()) as u64;
        }
        self.offset = end;
        match self.segment_end {
            Some(_) => Err(SurveyError::Broken("its Matroska segment ends in damage")),
            None => Ok(()),
        }
    }
}

/// Whether the walk visits this element's children.
pub(super) fn is_entered(id: u32) -> bool {
    use id::*;
    matches!(
        id,
        EBML | SEGMENT | SEEK_HEAD | SEEK | INFO | TRACKS | TRACK_ENTRY | CLUSTER | BLOCK_GROUP
    )
}

fn parse_header(bytes: &[u8], start: u64) -> Option<Element> {
    let mut fields = Octets(bytes);
    let id_bytes = varint_bytes(fields).filter(|len| *len <= 4)?;
    let id = fields.uint(id_bytes)? as u32;
    let size_bytes = varint_bytes(fields)?;
    let size = varint(&mut fields)?;
    let is_unknown = size == (1 << (7 * size_bytes)) - 1;
    let body_start = start + (id_bytes + size_bytes) as u64;
    let body = body_start..body_start.checked_add(if is_unknown { 0 } else { size })?;
    (!is_unknown || is_entered(id)).then_some(Element { id, start, body })
}

/// Reads a number whose leading zeros give its length.
pub(super) fn varint(fields: &mut Octets<'_>) -> Option<u64> {
    let len = varint_bytes(*fields)?;
    Some(fields.uint(len)? & ((1 << (7 * len)) - 1))
}

fn varint_bytes(fields: Octets<'_>) -> Option<usize> {
    Some(fields.0.first()?.leading_zeros() as usize + 1).filter(|len| *len <= 8)
}
