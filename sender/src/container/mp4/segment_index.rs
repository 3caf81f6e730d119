//! The `sidx` box, which spares a player from visiting each fragment to learn where it plays.

use super::boxes::time_bytes;
use crate::container::Octets;

/// The most that is read of a `sidx`. It holds the 65,535 references of 12 bytes that the box can count.
pub(super) const MAX_BYTES: u64 = 1 << 20;

/// The offset at which the fragments that a `sidx` lists end. `box_end` is the offset after the `sidx` itself.
pub(super) fn indexed_end(mut sidx: Octets<'_>, box_end: u64) -> Option<u64> {
    let width = time_bytes(&mut sidx)?;
    // Skips a track's id, its clock rate and its first time.
    let mut sidx = sidx.skip(8 + width)?;
    let mut end = box_end.checked_add(sidx.uint(width)?)?;
    let count = sidx.u32()? & 0xffff;
    for _ in 0..count {
        let mut reference = Octets(sidx.take(12)?);
        end = end.checked_add(reference.uint(4)? & 0x7fff_ffff)?;
    }
    Some(end)
}
