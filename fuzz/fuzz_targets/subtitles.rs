//! A subtitle file in any encoding, and the broadcast of its title.

#![no_main]

use std::sync::Arc;

use fuzzycast_fuzz::{broadcast, in_file, sow};
use fuzzycast_sender::fuzzing::read_subtitles;

const SEEDS: [&[u8]; 2] = [
    b"1\r\n00:00:01,000 --> 00:00:02,500 X1:1\r\n{\\an8}<font color=red><i>D\xe9j\xe0</i> & <\r\n",
    b"\xef\xbb\xbfWEBVTT\n\n00:01.000 --> 00:02.000 line:0\nHello\n",
];

libfuzzer_sys::fuzz_target!(init: sow("subtitles", SEEDS), |text: &[u8]| {
    if let Some(timeline) = in_file(text, read_subtitles) {
        broadcast(&Arc::new(timeline), text.len());
    }
});
