//! Wraps H.264 slices as an MP4 file with its `moov` box first. One tick of its timescale is one picture.

use super::picture::{HEIGHT, WIDTH};
use super::{KEY_INTERVAL, PICTURES_PER_SECOND, h264};

/// One, in 16.16 fixed point.
const ONE: u32 = 1 << 16;
/// The display matrix that neither turns nor scales the picture.
const IDENTITY: [u32; 9] = [ONE, 0, 0, 0, ONE, 0, 0, 0, 1 << 30];
/// `und`, packed as three letters of five bits.
const NO_LANGUAGE: u32 = 0x55c4 << 16;

pub(super) fn write(slices: &[Vec<u8>]) -> Vec<u8> {
    // Each sample is a slice's length, in four bytes, and then the slice.
    let sizes: Vec<_> = slices.iter().map(|slice| 4 + slice.len() as u32).collect();
    let ftyp = mp4_box(b"ftyp", &[b"isom", &[0; 4], b"isomavc1mp41"]);
    let data_offset = ftyp.len() + movie(&sizes, 0).len() + 8;
    let mdat_size = words(&[8 + sizes.iter().sum::<u32>()]);
    let mut file = [&ftyp[..], &movie(&sizes, data_offset as u32), &mdat_size, b"mdat"].concat();
    for slice in slices {
        file.extend((slice.len() as u32).to_be_bytes());
        file.extend(slice);
    }
    file
}

fn movie(sizes: &[u32], data_offset: u32) -> Vec<u8> {
    let count = sizes.len() as u32;
    let clock = [0, 0, 0, PICTURES_PER_SECOND, count];
    let extent = [WIDTH as u32 * ONE, HEIGHT as u32 * ONE];
    let mvhd = full_box(b"mvhd", &[&clock, &[ONE, 1 << 24, 0, 0], &IDENTITY, &[0; 6], &[2]]);
    let tkhd = full_box(b"tkhd", &[&[3, 0, 0, 1, 0, count], &[0; 4], &IDENTITY, &extent]);
    let dref = mp4_box(b"dref", &[&words(&[0, 1]), &full_box(b"url ", &[&[1]])]);
    let vmhd = full_box(b"vmhd", &[&[1, 0, 0]]);
    let minf =
        mp4_box(b"minf", &[&vmhd, &mp4_box(b"dinf", &[&dref]), &samples(sizes, data_offset)]);
    let hdlr = mp4_box(b"hdlr", &[&[0; 8], b"vide", &[0; 13]]);
    let mdia = mp4_box(b"mdia", &[&full_box(b"mdhd", &[&clock, &[NO_LANGUAGE]]), &hdlr, &minf]);
    mp4_box(b"moov", &[&mvhd, &mp4_box(b"trak", &[&tkhd, &mdia])])
}

/// The sample tables, with one sample in each chunk.
fn samples(sizes: &[u32], mut offset: u32) -> Vec<u8> {
    let count = sizes.len() as u32;
    let keys: Vec<_> = (1..=count).step_by(KEY_INTERVAL as usize).collect();
    let mut offsets = Vec::new();
    for size in sizes {
        offsets.push(offset);
        offset += size;
    }
    let tables = [
        mp4_box(b"stsd", &[&words(&[0, 1]), &description()]),
        full_box(b"stts", &[&[0, 1, count, 1]]),
        full_box(b"stss", &[&[0, keys.len() as u32], &keys]),
        full_box(b"stsc", &[&[0, 1, 1, 1, 1]]),
        full_box(b"stsz", &[&[0, 0, count], sizes]),
        full_box(b"stco", &[&[0, count], &offsets]),
    ];
    mp4_box(b"stbl", &[&tables.concat()])
}

/// The `avc1` sample entry, which holds the H.264 parameter sets.
fn description() -> Vec<u8> {
    let counted = |unit: Vec<u8>| [&(unit.len() as u16).to_be_bytes()[..], &unit].concat();
    let [sequence, picture] =
        [h264::sequence_parameters(), h264::picture_parameters()].map(counted);
    // Version 1, lengths of four bytes, and one set of each kind of parameters.
    let profile = &h264::PROFILE_AND_LEVEL;
    let avcc = mp4_box(b"avcC", &[&[1], profile, &[0xff, 0xe1], &sequence, &[1], &picture]);
    let extent = (WIDTH << 16 | HEIGHT) as u32;
    // At 72 dots an inch; then one picture a sample, no encoder's name, and 24-bit colour.
    let start = words(&[0, 1, 0, 0, 0, 0, extent, 72 * ONE, 72 * ONE, 0]);
    mp4_box(b"avc1", &[&start, &[0, 1], &[0; 32], &[0, 24, 0xff, 0xff], &avcc])
}

fn mp4_box(kind: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(8 + body.len() as u32).to_be_bytes(), kind, &body[..]].concat()
}

/// A box of 32-bit fields, the first of which is its version and flags.
fn full_box(kind: &[u8; 4], fields: &[&[u32]]) -> Vec<u8> {
    mp4_box(kind, &[&words(&fields.concat())])
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}
