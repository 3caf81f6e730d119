//! Fuzzes the MP4, Matroska and MPEG-TS parsers, and transmits any timeline that they produce.

#![no_main]

use std::io::Cursor;
use std::process::Command;
use std::sync::Arc;

use fuzzycast_common::title::Layout;
use fuzzycast_fuzz::{transmit, write_seeds};
use fuzzycast_sender::container::survey_reader;

const FORMATS: [&str; 8] = [
    "-f mp4",
    "-f mp4 -movflags faststart",
    "-f mp4 -movflags frag_keyframe+empty_moov",
    "-f mov",
    "-f matroska",
    "-f matroska -live 1",
    "-f mpegts",
    "-f mpegts -vn -c:a s302m -ac 2 -ar 48000 -t 0.2 -strict -2",
];

/// One second of 16x16 video, with B-frames and sound, in the container that `format` asks ffmpeg for.
fn film(format: &str) -> Vec<u8> {
    const SOURCE: &str =
        "-v error -y -f lavfi -i testsrc=s=16x16:r=6:d=1 -f lavfi -i sine=r=8000:d=1";
    const CODECS: &str = "-c:v mpeg4 -bf 1 -g 3 -c:a aac -b:a 8k";
    let file = tempfile::NamedTempFile::new().unwrap();
    let arguments = [SOURCE, CODECS, format].into_iter().flat_map(|part| part.split(' '));
    let status = Command::new("ffmpeg").args(arguments).arg(file.path()).status();
    assert!(status.expect("the seeds need ffmpeg").success());
    std::fs::read(file).unwrap()
}

libfuzzer_sys::fuzz_target!(init: write_seeds("containers", FORMATS.map(film)), |file: &[u8]| {
    match survey_reader(Cursor::new(file), Layout::FRAME_TIME) {
        Ok(survey) => {
            assert_eq!(survey.timeline.layout().size(), file.len() as u64);
            transmit(&Arc::new(survey.timeline), file.len());
        }
        Err(error) => assert_eq!(error.to_string().lines().count(), 1),
    }
});
