//! A lossless H.264 encoder with no transform (Constrained Baseline; the syntax is in clause 7.3).
//!
//! A macroblock is skipped if it has not changed, predicted if it continues the rows to its left,
//! and otherwise stored as it is.

use super::KEY_INTERVAL;
use super::picture::{CODED_HEIGHT, HEIGHT, Picture, SUBSAMPLING, WIDTH};

const COLUMNS: usize = WIDTH / 16;
const ROWS: usize = CODED_HEIGHT / 16;
/// Constrained Baseline at level 3.1, which allows a first picture as large as ours.
pub(super) const PROFILE_AND_LEVEL: [u8; 3] = [66, 0xc0, 31];
const FRAME_NUM_BITS: u32 = 8;
/// Macroblock types in an I slice. In a P slice, each type's number is 5 higher.
const I_16X16_HORIZONTAL: u32 = 2;
const I_PCM: u32 = 25;

pub(super) fn sequence_parameters() -> Vec<u8> {
    let mut bits = BitWriter::default();
    bits.aligned(&PROFILE_AND_LEVEL);
    bits.golomb(&[0, FRAME_NUM_BITS - 4, 2, 1]); // Id; frame numbers; no reordering; one reference
    bits.put(0, 1); // No gaps in frame numbers
    bits.golomb(&[COLUMNS as u32 - 1, ROWS as u32 - 1]);
    bits.put(0b111, 3); // Progressive; 8x8 inference; cropped
    bits.golomb(&[0, 0, 0, (CODED_HEIGHT - HEIGHT) as u32 / 2]);
    bits.put(0, 1); // No display hints
    bits.into_unit(0x67)
}

pub(super) fn picture_parameters() -> Vec<u8> {
    let mut bits = BitWriter::default();
    bits.golomb(&[0, 0]); // Its id, and the sequence's
    bits.put(0, 2); // CAVLC; no field order
    bits.golomb(&[0, 0, 0]); // One slice group; one reference in each list
    bits.put(0, 3); // No weighted prediction
    bits.golomb(&[0, 0, 0]); // Default quantisers
    bits.put(0b100, 3); // Slices control deblocking; no constrained intra; no redundant pictures
    bits.into_unit(0x68)
}

/// Picture number `index` as one slice: a key picture if it has no `reference`.
pub(super) fn slice(index: u32, picture: &Picture, reference: Option<&Picture>) -> Vec<u8> {
    let is_key = reference.is_none();
    let mut bits = BitWriter::default();
    bits.golomb(&[0, if is_key { 7 } else { 5 }, 0]); // First macroblock; I or P; parameters
    bits.put(index % KEY_INTERVAL, FRAME_NUM_BITS);
    if is_key {
        bits.golomb(&[index / KEY_INTERVAL % 2]); // Tells it from the key picture before
    }
    bits.put(0, if is_key { 2 } else { 3 }); // Default handling of references
    bits.golomb(&[0, 1]); // Default quantiser; no deblocking

    let first_type = if is_key { 0 } else { 5 };
    let mut stored = [false; COLUMNS * ROWS];
    let mut skipped = 0;
    for block in 0..COLUMNS * ROWS {
        if reference.is_some_and(|reference| lines(reference, block).eq(lines(picture, block))) {
            skipped += 1;
            continue;
        }
        if !is_key {
            bits.golomb(&[skipped]);
            skipped = 0;
        }
        if continues_left(picture, block) {
            // Horizontal chroma; same quantiser; then no coefficients, in a code that depends on
            // how many the neighbours have (table 9-5).
            bits.golomb(&[first_type + I_16X16_HORIZONTAL, 1, 0]);
            let beside_stored = stored[block - 1] || (block >= COLUMNS && stored[block - COLUMNS]);
            if beside_stored { bits.put(0b11, 6) } else { bits.put(1, 1) }
        } else {
            bits.golomb(&[first_type + I_PCM]);
            for line in lines(picture, block) {
                bits.aligned(line);
            }
            stored[block] = true;
        }
    }
    if skipped > 0 {
        bits.golomb(&[skipped]);
    }
    bits.into_unit(if is_key { 0x65 } else { 0x41 })
}

/// The lines of a macroblock, plane by plane.
fn lines(picture: &Picture, block: usize) -> impl Iterator<Item = &[u8]> {
    picture.0.iter().zip(SUBSAMPLING).flat_map(move |(plane, step)| {
        let side = 16 / step;
        let rows = plane.chunks(WIDTH / step).skip(block / COLUMNS * side).take(side);
        rows.map(move |row| &row[block % COLUMNS * side..][..side])
    })
}

/// Whether each line of a macroblock repeats the value to its left.
fn continues_left(picture: &Picture, block: usize) -> bool {
    let repeats =
        |(left, line): (&[u8], &[u8])| line.iter().all(|value| left.last() == Some(value));
    !block.is_multiple_of(COLUMNS)
        && lines(picture, block - 1).zip(lines(picture, block)).all(repeats)
}

/// Packs bits into bytes, most significant first.
#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    /// How many bits of the last byte are not yet written.
    spare: u32,
}

impl BitWriter {
    fn put(&mut self, value: u32, width: u32) {
        for bit in (0..width).rev() {
            if self.spare == 0 {
                self.bytes.push(0);
                self.spare = 8;
            }
            self.spare -= 1;
            let last = self.bytes.len() - 1;
            self.bytes[last] |= ((value >> bit & 1) as u8) << self.spare;
        }
    }

    /// Writes each value in the exponential Golomb code.
    fn golomb(&mut self, values: &[u32]) {
        for value in values {
            self.put(value + 1, 2 * (value + 1).ilog2() + 1);
        }
    }

    /// Writes whole bytes from the next byte boundary.
    fn aligned(&mut self, bytes: &[u8]) {
        self.spare = 0;
        self.bytes.extend(bytes);
    }

    /// Ends a NAL unit, and escapes whatever looks like a start code.
    fn into_unit(mut self, header: u8) -> Vec<u8> {
        self.put(1, 1);
        let mut unit = vec![header];
        for byte in self.bytes {
            if byte <= 3 && unit.ends_with(&[0, 0]) {
                unit.push(3);
            }
            unit.push(byte);
        }
        unit
    }
}
