//! Fuzzes subtitle files in any encoding, and transmits the resulting title.

#![no_main]

use std::sync::Arc;

use fuzzycast_fuzz::{transmit, with_file, write_seeds};
use fuzzycast_sender::fuzzing::read_subtitles;

const SEEDS: [&[u8]; 4] = [
    b"1\r\n00:00:01,000 --> 00:00:02,500 X1:1\r\n{\\an8}<font color=red><i>D\xe9j\xe0</i> & <\r\n",
    b"\xef\xbb\xbfWEBVTT\n\n00:01.000 --> 00:02.000 line:0\nHello\n",
    b"1\n-0:01 --> 0:02\na<br>b\\Nc\n\n1984\nd\n\n2\n0:03 -> 0:04\ne\n",
    b"[V4+ Styles]\nFormat: Name, Italic\nStyle: A,-1\n[Events]\nFormat: Start, End, Style, Text\n\
      Dialogue: 0:00:01.00,0:00:02.50,A,{\\b1}a,\\N{\\r\\p1}m 0 0{\\p0}b\n",
];

libfuzzer_sys::fuzz_target!(init: write_seeds("subtitles", SEEDS), |text: &[u8]| {
    if let Some(timeline) = with_file(text, read_subtitles) {
        transmit(&Arc::new(timeline), text.len());
    }
});
