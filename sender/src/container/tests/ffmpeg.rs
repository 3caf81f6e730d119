//! Play times against those that ffprobe implies, for files that FFmpeg writes.

use std::process::Command;

use super::*;

pub(super) const PICTURES: &str = "-f lavfi -i testsrc2=size=160x120:rate=25:duration=12";
pub(super) const SOUND: &str = "-f lavfi -i sine=duration=12";
const H264: &str = "-c:v libx264 -preset veryfast -g 50";
/// How much earlier than ffprobe implies a frame may be due, in seconds.
const MAX_EARLY: f64 = 0.5;
/// Play times are whole milliseconds, and so are Matroska's stamps.
const ROUNDING: f64 = 0.0015;

fn output(command: &mut Command) -> String {
    let output = command.output().expect("FFmpeg is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs FFmpeg to write a file, whose name has no extension and is awkward for a command line.
pub(super) fn encode(arguments: &str) -> TempFilm {
    let film = TempFilm::named("-a film: 100%d");
    let arguments = arguments.split_whitespace();
    output(Command::new("ffmpeg").args(["-v", "error"]).args(arguments).arg(&film.path));
    film
}

/// Twelve seconds of pictures and sound.
pub(super) fn film_bytes(options: &str) -> Vec<u8> {
    fs::read(&encode(&format!("{PICTURES} {SOUND} {options}")).path).unwrap()
}

/// The survey of a file of these bytes in any format, by its samples and index alone.
fn survey_of_bytes(bytes: &[u8]) -> Survey {
    without_opening(TempFilm::holding("film", bytes).parsed())
}

/// The end offset and the time in seconds of each packet, by ffprobe, in file order.
fn packets(path: &Path) -> Vec<(u64, f64)> {
    let entries = "-v error -of csv=p=0 -show_entries packet=pts_time,dts_time,size,pos";
    let text = output(Command::new("ffprobe").args(entries.split(' ')).arg(path));
    let packet = |line: &str| {
        let fields: Vec<_> = line.split(',').map(|field| field.parse::<f64>().ok()).collect();
        let [pts, dts, size, pos, ..] = fields[..] else { return None };
        Some(((pos? + size?) as u64, dts.or(pts)?))
    };
    let mut packets: Vec<_> = text.lines().filter_map(packet).collect();
    packets.sort_by_key(|(end, _)| *end);
    let first = packets.iter().map(|(_, time)| *time).fold(f64::MAX, f64::min);
    packets.into_iter().map(|(end, time)| (end, time - first)).collect()
}

/// Checks a file against a front-to-back reader of ffprobe's packets.
fn check(arguments: &str, media_type: &str) {
    let film = encode(arguments);
    let survey = without_opening(film.parsed());
    assert_eq!((survey.media_type, survey.interleaved), (media_type, true), "{arguments}");
    let (timeline, packets) = (survey.timeline, packets(&film.path));
    let layout = timeline.layout();
    let implied = |offset| {
        let later = packets.iter().filter(|(end, _)| *end > offset);
        later.map(|(_, time)| *time).min_by(f64::total_cmp)
    };
    let mut early_frames = 0;
    for frame in layout.frames() {
        let Some(implied) = implied(layout.span(frame).start) else { continue };
        let ours = timeline.play_time(frame).as_secs_f64();
        assert!(ours <= implied + ROUNDING, "{arguments}: frame {frame}, {ours} > {implied}");
        early_frames += u32::from(ours < implied - MAX_EARLY);
    }
    // The frame in which an index starts also holds samples.
    assert!(early_frames <= 1 + layout.frame_count() / 50, "{arguments}: {early_frames} early");
    let last = packets.iter().map(|(_, time)| *time).fold(0.0, f64::max);
    let beyond = timeline.duration().as_secs_f64() - last;
    assert!((-ROUNDING..MAX_EARLY).contains(&beyond), "{arguments}: lasts {beyond} longer");
}

fn check_film(options: &str, media_type: &str) {
    check(&format!("{PICTURES} {SOUND} {options}"), media_type);
}

#[test]
#[ignore = "needs ffmpeg"]
fn plain_mp4() {
    for flags in ["", "-movflags faststart", "-movflags negative_cts_offsets"] {
        check_film(&format!("{H264} {flags} -f mp4"), "video/mp4");
    }
    check(&format!("{PICTURES} -itsoffset 3 {SOUND} {H264} -f mp4"), "video/mp4");
    check(&format!("{SOUND} -f ipod"), "audio/mp4");
    check_film(&format!("{H264} -c:a pcm_s16le -timecode 01:00:00:00 -f mov"), "video/quicktime");
    check_film(&format!("{H264} -c:a adpcm_ima_qt -f mov"), "video/quicktime");
}

#[test]
#[ignore = "needs ffmpeg"]
fn fragmented_mp4() {
    for flags in ["", "+empty_moov", "+empty_moov+omit_tfhd_offset", "+dash+global_sidx", "+cmaf"] {
        check_film(&format!("{H264} -movflags frag_keyframe{flags} -f mp4"), "video/mp4");
    }
    check_film(&format!("{H264} -g 250 -movflags frag_keyframe+empty_moov -f mp4"), "video/mp4");
}

#[test]
#[ignore = "needs ffmpeg"]
fn mp4_with_its_tracks_one_after_the_other() {
    let sources = format!("{PICTURES} {SOUND}").replace("duration=12", "duration=30");
    let film = encode(&format!("{sources} {H264} -movflags empty_moov -frag_duration 60M -f mp4"));
    let survey = without_opening(film.parsed());
    assert!(!survey.interleaved);
    let frames_due_at_once = survey.timeline.rank(PlayTime::from_millis(1000));
    assert!(frames_due_at_once < survey.timeline.layout().frames().len() / 10);
}

#[test]
#[ignore = "needs ffmpeg"]
fn matroska_and_webm() {
    check_film(&format!("{H264} -c:a aac -f matroska"), "video/x-matroska");
    check_film("-c:v mpeg4 -bf 2 -c:a ac3 -f matroska", "video/x-matroska");
    for live in [0, 1] {
        let options = format!("-c:v libvpx -deadline realtime -c:a libopus -live {live} -f webm");
        check_film(&options, "video/webm");
    }
    check(&format!("{SOUND} -c:a libopus -f webm"), "audio/webm");
}

#[test]
#[ignore = "needs ffmpeg"]
fn transport_streams() {
    let wrap = "-output_ts_offset 95437";
    for options in ["", "-c:a ac3 -mpegts_m2ts_mode 1", "-muxrate 2M", wrap] {
        check_film(&format!("{H264} {options} -f mpegts"), "video/mp2t");
    }
    check(&format!("{SOUND} -c:a ac3 -f mpegts"), "video/mp2t");
}

#[test]
#[ignore = "needs ffmpeg"]
fn transport_streams_joined_end_to_end() {
    let part = |offset| film_bytes(&format!("-output_ts_offset {offset} -f mpegts"));
    let survey = bare_survey(&[part(500), part(0), part(9000)].concat());
    assert!(survey.interleaved);
    assert!((35_700..36_500).contains(&duration(&survey)), "{}", duration(&survey));
}

#[test]
#[ignore = "needs ffmpeg"]
fn other_formats_joined_end_to_end() {
    for (format, offsets) in [
        ("-f vob", &[0, 0][..]),
        ("-f mpeg", &[500, 0, 9000]),
        ("-f mpeg", &[0, 9000]),
        ("-vn -c:a libvorbis -f ogg", &[0, 0]),
    ] {
        let part = |offset| film_bytes(&format!("-output_ts_offset {offset} {format}"));
        let survey = survey_of_bytes(&offsets.iter().flat_map(part).collect::<Vec<_>>());
        let error = duration(&survey).abs_diff(12_000 * offsets.len() as u32);
        assert!(survey.interleaved && error < 500, "{format} {offsets:?}: {}", duration(&survey));
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn an_flv_whose_encoder_started_again() {
    const FILE_HEADER_BYTES: usize = 13;
    let part = film_bytes("-c:a aac -f flv");
    let survey = survey_of_bytes(&[&part, &part[FILE_HEADER_BYTES..]].concat());
    assert_eq!((duration(&survey) / 1000, survey.interleaved), (24, true));
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_wrong_bit_in_some_timestamps_adds_no_time() {
    for format in ["-f mpegts", "-f vob"] {
        let mut file = film_bytes(format);
        let clean = duration(&survey_of_bytes(&file));
        let has_pts =
            |at: &usize| matches!(file[*at..], [0, 0, 1, 0xc0 | 0xe0, _, _, _, 0x80..=0xff, ..]);
        let headers: Vec<_> = (0..file.len()).filter(has_pts).collect();
        assert!(headers.len() > 100, "{format}");
        for at in headers[20..headers.len() - 20].iter().step_by(17) {
            // The DTS follows the PTS, if there is one. This bit is worth 2.9 s.
            let stamp = at + if file[at + 7] & 0x40 == 0 { 9 } else { 14 };
            file[stamp + 2] ^= 0x10;
        }
        let survey = survey_of_bytes(&file);
        assert_eq!((duration(&survey) / 100, survey.interleaved), (clean / 100, true), "{format}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn other_formats_go_through_ffprobe() {
    check_film("-c:v mpeg4 -c:a mp2 -f avi", "video/x-msvideo");
    check_film(&format!("{H264} -c:a aac -f flv"), "video/x-flv");
    check_film("-f mpeg", "video/mpeg");
    check(&format!("{SOUND} -f mp3"), "audio/mpeg");
    check(&format!("{SOUND} -f wav"), "audio/wav");
}

#[test]
#[ignore = "needs ffmpeg"]
fn notes_pictures_and_playlists_are_not_films() {
    let sound = encode(&format!("{SOUND} -f mp3"));
    let folder = sound.path.parent().unwrap();
    fs::copy(&sound.path, folder.join("a.mp3")).unwrap();
    let cover = encode(&format!("{PICTURES} -frames:v 1 -f mjpeg"));
    let notes = "About this film\n".repeat(500).into_bytes();
    let playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:12\n#EXTINF:12,\na.mp3\n#EXT-X-ENDLIST\n";
    for (name, bytes) in [
        ("notes.txt", &notes[..]),
        ("notes.nfo", &notes),
        ("notes.mp3", &notes),
        ("film.srt", b"1\n00:00:01,000 --> 00:00:09,000\nHello\n"),
        ("cover.jpg", &fs::read(&cover.path).unwrap()),
        ("list.m3u8", playlist),
        ("list.avi", b"ffconcat version 1.0\nfile a.mp3\n"),
    ] {
        fs::write(folder.join(name), bytes).unwrap();
        let result = survey(&folder.join(name), None, Duration::ZERO);
        assert!(matches!(result, Err(SurveyError::UnknownFormat)), "{name}: {result:?}");
    }
}
