//! Detects incomplete files: those whose last bytes are missing, or that begin or end with a long run of zeros.
//!
//! SMB copies and many downloads set a file's size first, so an unfinished one has its final size and ends in zeros.

use std::ops::Range;

use super::{BufferedFile, Result, SurveyError, WINDOW_BYTES};

/// The cause in [`SurveyError::Broken`] for a copy that has not finished.
pub(super) const UNFINISHED: &str = "it ends in zeros where its content should be";

/// A file may lack 1/20 of its stated size and still be accepted. In a film, that is about the closing credits.
const MISSING_SHARE: u64 = 20;
/// Fewer zeros than this at either end are ordinary: an empty tag, or the rest of a disk block.
const FEW_ZEROS: u64 = 8 << 10;
/// The most padding that is accepted. Recorders and disc images pad a file to whole blocks, but by less than this.
const MAX_PADDING_BYTES: u64 = 16 << 20;
/// FFmpeg reads this much to tell a file's format (`PROBE_BUF_MAX`).
const MAX_LEADING_ZEROS: u64 = 1 << 20;

/// Evidence of whether a file is whole. A parser records what its format says the file should hold, and
/// [`Self::check`] compares that with the bytes.
#[derive(Debug, Default)]
pub(super) struct Completeness {
    size: u64,
    leading_zeros: u64,
    /// How many bytes shorter the file is than its container states.
    missing: u64,
    /// The offset of the last compressed sample. Such a sample is never all zeros.
    last_compressed: Option<u64>,
    /// From the first uncompressed sample to the last. Zeros in this span may be silence or black.
    uncompressed: Option<Range<u64>>,
    /// The container's structure explains any zeros before this offset.
    accounted_end: u64,
    /// How many of the zeros that end the file lie after `accounted_end`.
    padding: u64,
}

impl Completeness {
    pub(super) fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    /// Records that the container says the file runs to `end`. Fails if too much of that is missing.
    pub(super) fn expect(&mut self, end: u64) -> Result<()> {
        self.missing = self.missing.max(missing_bytes(self.size, end)?);
        Ok(())
    }

    /// Records that a compressed sample starts at the offset `start`.
    pub(super) fn note_compressed(&mut self, start: u64) {
        self.last_compressed = self.last_compressed.max(Some(start));
    }

    /// Records that `span` holds uncompressed audio or video.
    pub(super) fn note_uncompressed(&mut self, span: Range<u64>) {
        self.account_for(span.end);
        let all = self.uncompressed.get_or_insert(span.clone());
        *all = all.start.min(span.start)..all.end.max(span.end);
    }

    /// Records that zeros before `end` are legitimate content, unless a compressed sample starts among them.
    pub(super) fn account_for(&mut self, end: u64) {
        self.accounted_end = self.accounted_end.max(end);
    }

    /// Measures the zeros at both ends of the file, and refuses it if the format does not explain those at the end.
    pub(super) fn check(&mut self, file: &mut BufferedFile<'_>) -> Result<()> {
        let zeros_start = start_of_trailing_zeros(file)?;
        self.padding = self.size.saturating_sub(zeros_start.max(self.accounted_end));
        let max_padding = (self.size / MISSING_SHARE).clamp(FEW_ZEROS, MAX_PADDING_BYTES);
        if self.last_compressed >= Some(zeros_start) || self.padding > max_padding {
            return Err(SurveyError::Broken(UNFINISHED));
        }
        // Silence looks the same as bytes that were never written, so it is refused only if it fills over half of the
        // file. A file with nothing but silence is taken to be intentional.
        let is_mostly_silence = |samples: &Range<u64>| {
            zeros_start > samples.start && samples.end.saturating_sub(zeros_start) > self.size / 2
        };
        if self.uncompressed.as_ref().is_some_and(is_mostly_silence) {
            return Err(SurveyError::Broken("all of its second half is zeros"));
        }
        self.leading_zeros = leading_zeros(file)?;
        Ok(())
    }

    /// The defects of a file that is accepted nonetheless, each worded to follow the file's name.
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

/// How many bytes a file of `size` lacks if it should run to `end`, or an error if that is too many.
pub(super) fn missing_bytes(size: u64, end: u64) -> Result<u64> {
    let missing = end.saturating_sub(size);
    if missing > end / MISSING_SHARE {
        return Err(SurveyError::Broken("it stops well short of the end that it states"));
    }
    Ok(missing)
}

/// How many zeros a player must skip at the start, or 0 if their count is outside `FEW_ZEROS..MAX_LEADING_ZEROS`.
pub(super) fn leading_zeros(file: &mut BufferedFile<'_>) -> Result<u64> {
    let zeros = file.leading_zeros.map_or_else(|| count_leading_zeros(file), Ok)?;
    file.leading_zeros = Some(zeros);
    Ok(zeros)
}

fn count_leading_zeros(file: &mut BufferedFile<'_>) -> Result<u64> {
    let mut offset = 0;
    while offset < file.size.min(MAX_LEADING_ZEROS) {
        let window = file.window(offset, 1)?;
        if let Some(zeros) = window.iter().position(|byte| *byte != 0) {
            let zeros = offset + zeros as u64;
            return Ok(if (FEW_ZEROS..MAX_LEADING_ZEROS).contains(&zeros) { zeros } else { 0 });
        }
        offset += window.len() as u64;
    }
    Ok(0)
}

/// Whether the last [`FEW_ZEROS`] bytes of the file are all zeros.
pub(super) fn has_zero_tail(file: &mut BufferedFile<'_>) -> Result<bool> {
    let tail = file.bytes(file.size.saturating_sub(FEW_ZEROS), FEW_ZEROS as usize)?;
    Ok(tail.iter().all(|byte| *byte == 0))
}

fn start_of_trailing_zeros(file: &mut BufferedFile<'_>) -> Result<u64> {
    let mut end = file.size;
    while end > 0 {
        let start = end.saturating_sub(WINDOW_BYTES as u64);
        let window = file.bytes(start, (end - start) as usize)?;
        if let Some(last) = window.iter().rposition(|byte| *byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}
