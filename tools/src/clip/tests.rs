//! Tests that the clip is a valid film.

use std::io::{Cursor, Write};
use std::process::Command;

use fuzzycast_common::title::Layout;
use fuzzycast_common::units::PlayTime;
use fuzzycast_sender::container::survey_reader;

use super::picture::{HEIGHT, SUBSAMPLING, WIDTH};
use super::*;

#[test]
fn the_clip_has_the_length_asked_for_and_a_varying_rate() {
    let survey = survey_reader(Cursor::new(clip(12)), Layout::FRAME_TIME).unwrap();
    let timeline = survey.timeline;
    assert_eq!((survey.media_type, timeline.duration().as_millis()), ("video/mp4", 12_000));
    assert!((1e6..2e6).contains(&timeline.mean_rate().bps()), "{}", timeline.mean_rate());
    let frames_by = |second: u32| timeline.rank(PlayTime::from_millis(second * 1000));
    let (quiet, busy) = (frames_by(12) - frames_by(11), frames_by(7) - frames_by(6));
    assert!(busy > 2 * quiet, "{busy} against {quiet}");
}

#[test]
fn the_shortest_clip_is_a_second() {
    assert_eq!(clip(0), clip(1));
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_exactly_what_was_drawn_even_after_a_seek() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&clip(7)).unwrap();
    let count = 7 * PICTURES_PER_SECOND;
    let cropped = |index| {
        let planes = Picture::draw(ClipStyle::PLAIN, index, count).0.into_iter().zip(SUBSAMPLING);
        planes.flat_map(|(plane, step)| plane.into_iter().take(WIDTH * HEIGHT / step / step))
    };
    for second in [0, 5] {
        let output = Command::new("ffmpeg")
            .args(["-v", "warning", "-err_detect", "explode", "-ss", &second.to_string(), "-i"])
            .arg(file.path())
            .args(["-f", "rawvideo", "-"])
            .output()
            .expect("FFmpeg is installed");
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        let drawn = (second * PICTURES_PER_SECOND..count).flat_map(cropped);
        assert!(output.stdout.into_iter().eq(drawn), "from second {second}");
    }
}
