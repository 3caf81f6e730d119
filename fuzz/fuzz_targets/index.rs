//! Fuzzes the contents of an index file, past its checksum, and transmits its timeline.

#![no_main]

use fuzzycast_common::title::SEAL_BYTES;
use fuzzycast_fuzz::{SampleTitle, TITLE, transmit, write_seeds};
use fuzzycast_sender::fuzzing::read_index;

fn seed() -> Vec<u8> {
    let layout = TITLE.timeline.layout();
    let mut contents = layout.size().to_be_bytes().to_vec();
    contents.extend([0; 16]);
    contents.extend(SampleTitle::ID.0);
    contents.push(layout.full_packets());
    contents.extend(TITLE.timeline.duration().as_millis().to_be_bytes());
    contents.extend(b"\x01\x00\x09video/mp4");
    contents.extend(TITLE.records.iter().flat_map(|record| &record[..SEAL_BYTES]));
    let timeline = read_index(&contents);
    assert_eq!(timeline.as_ref(), Some(&TITLE.timeline), "the seed is in the present format");
    contents
}

libfuzzer_sys::fuzz_target!(init: write_seeds("index", [seed()]), |contents: &[u8]| {
    let size = contents.first_chunk().map_or(0, |size| u64::from_be_bytes(*size));
    if let Some(timeline) = read_index(contents) {
        assert_eq!(timeline.layout().size(), size);
        transmit(&timeline, contents.len());
    }
});
