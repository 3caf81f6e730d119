//! Files whose first or last bytes are missing, or are zeros.
//!
//! Copies over SMB and many downloads set a file's size first. Until they finish, it has its final
//! size and ends in zeros.

use std::io::{Read, Seek};
use std::ops::Range;

use super::source::WINDOW_BYTES;
use super::{Source, SurveyError};

/// The cause in [`SurveyError::Broken`] for a copy that has not finished.
pub(super) const UNFINISHED: &str = "it ends in zeros where its content should be";

/// A file may lack one part in this many. Of a film, that is about the credits.
const MISSING_SHARE: u64 = 20;
/// Fewer zeros than this at either end are ordinary: an empty tag, or the rest of a disk block.
const FEW_ZEROS: u64 = 8 << 10;
/// Recorders and disc images pad a file to whole blocks, but not by more than this.
const MAX_PADDING_BYTES: u64 = 16 << 20;
/// FFmpeg reads this much to tell a file's format (`PROBE_BUF_MAX`).
const MAX_LEADING_ZEROS: u64 = 1 << 20;

/// What is known of the two ends of a file. A walker reports what its format says should be there,
/// and `check_tail` compares that with the bytes.
#[derive(Debug, Default)]
pub(super) struct Ends {
    size: u64,
    pub(super) leading_zeros: u64,
    /// How far its content should run past its end.
    missing: u64,
    /// Where the last sample starts that cannot be all zeros.
    last_coded: Option<u64>,
    /// From the first uncompressed sample to the last, in which zeros are silence or black.
    uncompressed: Option<Range<u64>>,
    /// The format accounts for any zeros before this.
    accounted_end: u64,
    /// The zeros at the end that it does not account for.
    padding: u64,
}

impl Ends {
    pub(super) fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    /// The file should run to `end`. It is an error if too much of that is missing.
    pub(super) fn expect(&mut self, end: u64) -> Result<(), SurveyError> {
        self.missing = self.missing.max(missing_bytes(self.size, end)?);
        Ok(())
    }

    /// A compressed sample starts here.
    pub(super) fn note_coded(&mut self, start: u64) {
        self.last_coded = self.last_coded.max(Some(start));
    }

    /// These bytes are uncompressed sound or pictures.
    pub(super) fn note_uncompressed(&mut self, span: Range<u64>) {
        self.account_for(span.end);
        let all = self.uncompressed.get_or_insert(span.clone());
        *all = all.start.min(span.start)..all.end.max(span.end);
    }

    /// Zeros before `end` belong to the file, unless a compressed sample starts among them.
    pub(super) fn account_for(&mut self, end: u64) {
        self.accounted_end = self.accounted_end.max(end);
    }

    /// Refuses a file that ends in zeros for which its format gives no reason.
    pub(super) fn check_tail(
        &mut self,
        source: &mut Source<impl Read + Seek>,
    ) -> Result<(), SurveyError> {
        let zeros_start = start_of_trailing_zeros(source)?;
        self.padding = self.size.saturating_sub(zeros_start.max(self.accounted_end));
        let max_padding = (self.size / MISSING_SHARE).clamp(FEW_ZEROS, MAX_PADDING_BYTES);
        if self.last_coded >= Some(zeros_start) || self.padding > max_padding {
            return Err(SurveyError::Broken(UNFINISHED));
        }
        // Nothing tells silence from bytes that were never written, so this goes by its share. A
        // file with nothing but silence is taken to be meant.
        let is_mostly_silence = |samples: &Range<u64>| {
            zeros_start > samples.start && samples.end.saturating_sub(zeros_start) > self.size / 2
        };
        if self.uncompressed.as_ref().is_some_and(is_mostly_silence) {
            return Err(SurveyError::Broken("all of its second half is zeros"));
        }
        Ok(())
    }

    /// What is wrong with a file that plays nonetheless. Each follows the file's name.
    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.leading_zeros > 0 {
            warnings.push(format!("begins with {} bytes of zeros", self.leading_zeros));
        }
        match self.missing {
            0 => {}
            1 => warnings.push("lacks its last byte".into()),
            missing => warnings.push(format!("lacks its last {missing} bytes")),
        }
        if self.padding > FEW_ZEROS {
            warnings.push(format!("ends in {} bytes of zeros", self.padding));
        }
        warnings
    }
}

/// How much a file of `size` lacks if it should run to `end`, or an error if that is too much.
pub(super) fn missing_bytes(size: u64, end: u64) -> Result<u64, SurveyError> {
    let missing = end.saturating_sub(size);
    if missing > end / MISSING_SHARE {
        return Err(SurveyError::Broken("it stops well short of the end that it states"));
    }
    Ok(missing)
}

/// How many zeros a player has to skip at the start. Zero if they are few, or too many to skip.
pub(super) fn leading_zeros(source: &mut Source<impl Read + Seek>) -> Result<u64, SurveyError> {
    let zeros = source.leading_zeros.map_or_else(|| count_leading_zeros(source), Ok)?;
    source.leading_zeros = Some(zeros);
    Ok(zeros)
}

fn count_leading_zeros(source: &mut Source<impl Read + Seek>) -> Result<u64, SurveyError> {
    let mut offset = 0;
    while offset < source.size().min(MAX_LEADING_ZEROS) {
        let window = source.window(offset, 1)?;
        if let Some(zeros) = window.iter().position(|byte| *byte != 0) {
            let zeros = offset + zeros as u64;
            return Ok(if (FEW_ZEROS..MAX_LEADING_ZEROS).contains(&zeros) { zeros } else { 0 });
        }
        offset += window.len() as u64;
    }
    Ok(0)
}

/// Whether the file ends in more than a few zeros.
pub(super) fn has_zero_tail(source: &mut Source<impl Read + Seek>) -> Result<bool, SurveyError> {
    let tail = source.bytes(source.size().saturating_sub(FEW_ZEROS), FEW_ZEROS as usize)?;
    Ok(tail.iter().all(|byte| *byte == 0))
}

fn start_of_trailing_zeros(source: &mut Source<impl Read + Seek>) -> Result<u64, SurveyError> {
    let mut end = source.size();
    while end > 0 {
        let start = end.saturating_sub(WINDOW_BYTES as u64);
        let window = source.bytes(start, (end - start) as usize)?;
        if let Some(last) = window.iter().rposition(|byte| *byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}
