//! The `moof` box, which lists the samples of one fragment.

use super::BAD_INDEX;
use super::boxes::{children, find, time_bytes};
use super::track::Mp4Track;
use crate::container::{Octets, Result, SurveyBuilder};

/// The flags of a `tfhd`.
mod header {
    pub(super) const BASE_OFFSET: u32 = 0x1;
    pub(super) const DESCRIPTION: u32 = 0x2;
    pub(super) const DURATION: u32 = 0x8;
    pub(super) const SIZE: u32 = 0x10;
    pub(super) const BASE_IS_MOOF: u32 = 0x2_0000;
}

/// The flags of a `trun`.
mod run {
    pub(super) const DATA_OFFSET: u32 = 0x1;
    pub(super) const FIRST_FLAGS: u32 = 0x4;
    pub(super) const DURATION: u32 = 0x100;
    pub(super) const SIZE: u32 = 0x200;
    pub(super) const FLAGS: u32 = 0x400;
    pub(super) const COMPOSITION_OFFSET: u32 = 0x800;
}

/// A box whose flags say which of its fields are present.
struct FlaggedBox<'a> {
    flags: u32,
    fields: Octets<'a>,
}

impl<'a> FlaggedBox<'a> {
    /// Also gives the one field that is always there: a track's id, or a count of samples.
    fn parse(mut fields: Octets<'a>) -> Result<(Self, u32)> {
        let (flags, first) = fields.u32().zip(fields.u32()).ok_or(BAD_INDEX)?;
        Ok((Self { flags, fields }, first))
    }

    /// Reads the next field, of `len` bytes, if `flag` says that it is present.
    fn field(&mut self, flag: u32, len: usize) -> Result<Option<u64>> {
        if self.flags & flag == 0 {
            return Ok(None);
        }
        self.fields.uint(len).ok_or(BAD_INDEX).map(Some)
    }
}

/// Adds every sample of the `moof` that starts at `moof_offset`.
pub(super) fn add_samples(
    moof: Octets<'_>,
    moof_offset: u64,
    tracks: &mut [Mp4Track],
    builder: &mut SurveyBuilder,
) -> Result<()> {
    let mut offset = moof_offset;
    for traf in children(moof, b"traf") {
        let (mut tfhd, id) = FlaggedBox::parse(find(traf, &[b"tfhd"]).ok_or(BAD_INDEX)?)?;
        let Some(track) = tracks.iter_mut().find(|track| track.id == id) else { continue };
        let implied = if tfhd.flags & header::BASE_IS_MOOF != 0 { moof_offset } else { offset };
        let base = tfhd.field(header::BASE_OFFSET, 8)?.unwrap_or(implied);
        tfhd.field(header::DESCRIPTION, 4)?;
        let default_ticks = tfhd.field(header::DURATION, 4)?.unwrap_or(track.defaults.ticks);
        let default_bytes = tfhd.field(header::SIZE, 4)?.unwrap_or(track.defaults.bytes);
        if let Some(mut tfdt) = find(traf, &[b"tfdt"]) {
            let width = time_bytes(&mut tfdt);
            track.ticks = width.and_then(|width| tfdt.uint(width)).ok_or(BAD_INDEX)?;
        }

        offset = base;
        for trun in children(traf, b"trun") {
            let (mut trun, count) = FlaggedBox::parse(trun)?;
            if let Some(from_base) = trun.field(run::DATA_OFFSET, 4)? {
                offset = base.checked_add_signed((from_base as i32).into()).ok_or(BAD_INDEX)?;
            }
            trun.field(run::FIRST_FLAGS, 4)?;
            for _ in 0..count {
                let ticks = trun.field(run::DURATION, 4)?.unwrap_or(default_ticks);
                let bytes = trun.field(run::SIZE, 4)?.unwrap_or(default_bytes);
                trun.field(run::FLAGS, 4)?;
                if let Some(shown_after) = trun.field(run::COMPOSITION_OFFSET, 4)? {
                    track.note_composition_offset(shown_after as i32);
                }
                offset = track.push(offset, bytes, ticks, builder)?;
            }
        }
    }
    Ok(())
}
