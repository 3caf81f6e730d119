//! What players read on opening a title comes within the wait, even to a viewer who only listens.

use std::fs;

use fuzzycast_tests::{Browser, Process, Stage};

/// Two hours of tiny pictures and no sound. Frames near its end repeat so seldom that a player
/// which needed them to begin would outlast any test's patience.
fn make_long_film(stage: &Stage, encoder: &str, output: &str) {
    let source = "-f lavfi -i testsrc2=size=64x48:rate=5:duration=20";
    ffmpeg(stage, &format!("{source} -c:v {encoder} -pix_fmt yuv420p -y piece.mkv"));
    ffmpeg(stage, &format!("-stream_loop 359 -i piece.mkv -c copy {output}"));
}

fn ffmpeg(stage: &Stage, args: &str) -> Vec<u8> {
    Process::spawn(stage.command(0, "ffmpeg", &format!("-v error {args}"))).finish().output()
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_opens_the_formats_whose_end_it_reads_first() {
    let stage = Stage::loopback();
    make_long_film(&stage, "libx264", "library/film.ts");
    make_long_film(&stage, "libx264", "-mpegts_m2ts_mode 1 library/film.m2ts");
    make_long_film(&stage, "mpeg2video", "library/film.mpg");
    make_long_film(&stage, "libtheora", "library/film.ogv");
    let _sender = stage.broadcast("--http off --wait 2s");
    let (_gateway, address) = stage.gateway(0, "");
    let first_picture =
        |input: String| ffmpeg(&stage, &format!("-i {input} -frames:v 1 -f rawvideo -"));
    for name in ["film.ts", "film.m2ts", "film.mpg", "film.ogv"] {
        let expected = first_picture(format!("library/{name}"));
        assert!(!expected.is_empty(), "{name}");
        assert!(first_picture(format!("http://{address}/titles/{name}")) == expected, "{name}");
    }
}

#[test]
#[ignore = "needs ffmpeg, chromium and chromium-driver"]
fn chromium_opens_an_mp4_with_cover_art_and_its_index_at_the_end() {
    let stage = Stage::loopback();
    make_long_film(&stage, "libx264", "film.mp4");
    ffmpeg(&stage, "-i film.mp4 -frames:v 1 cover.jpg");
    let cover = "-i cover.jpg -map 0 -map 1 -disposition:v:1 attached_pic";
    ffmpeg(&stage, &format!("-i film.mp4 {cover} -c copy library/film.mp4"));
    let _sender = stage.broadcast("--http off --wait 2s");
    let (_gateway, address) = stage.gateway(0, "");
    let browser = Browser::open(&format!("http://{address}/"));
    browser.eval(
        "void (window.film = Object.assign(document.createElement('video'),
            { preload: 'auto', src: '/titles/film.mp4' }))",
    );
    browser.until("film.readyState >= film.HAVE_CURRENT_DATA && film.videoWidth === 64");
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_file_with_a_scattered_index_gets_one_warning_whose_command_mends_it() {
    const ADVICE: &str = "Replace it with the output of: ";
    let stage = Stage::loopback();
    let source = "-f lavfi -i testsrc2=size=64x48:duration=25 -f lavfi -i sine=r=48000:duration=25";
    let fragments = "-timecode 01:00:00:00 -movflags empty_moov -frag_duration 1000000";
    let awkward = "-it's $(a) \"film\";\n.mp4";
    ffmpeg(&stage, &format!("{source} {fragments} made.mp4"));
    fs::rename(stage.path("made.mp4"), stage.path("library").join(awkward)).unwrap();
    ffmpeg(&stage, &format!("{source} {fragments} -c:a pcm_s16le library/camera.mov"));
    ffmpeg(&stage, &format!("{source} library/studio.mxf"));

    let log = stage.broadcast("").log();
    let warnings: Vec<_> = log.lines().filter_map(|line| line.split_once(ADVICE)).collect();
    assert_eq!(warnings.len(), 3, "{log}");
    assert!(log.contains("warning: library/camera.mov is a fragmented MOV"), "{log}");
    for (complaint, command) in warnings {
        assert!(complaint.contains("a copy by unicast") && complaint.contains("play time"));
        let mut shell = stage.command(0, "bash", "-c");
        shell.arg(command);
        Process::spawn(shell).finish().output();
    }

    // The old files' indexes are cached, and the new files give no cause.
    let log = stage.broadcast("").log();
    assert!(log.contains("6 titles on air") && !log.contains(ADVICE), "{log}");
}
