//! The parts of a file that a player reads before it starts arrive within the wait, even without unicast.

use std::fs;

use fuzzycast_tests::{Browser, Process, TestBed};

/// Encodes two hours of tiny pictures with no sound. Frames near the end repeat so seldom that a player
/// which had to wait for them would make the test time out.
fn make_long_film(bed: &TestBed, encoder: &str, output: &str) {
    let source = "-f lavfi -i testsrc2=size=64x48:rate=5:duration=20";
    bed.ffmpeg(&format!("{source} -c:v {encoder} -pix_fmt yuv420p -y piece.mkv"));
    bed.ffmpeg(&format!("-stream_loop 359 -i piece.mkv -c copy {output}"));
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_opens_the_formats_whose_end_it_reads_first() {
    let bed = TestBed::loopback();
    make_long_film(&bed, "libx264", "library/film.ts");
    make_long_film(&bed, "libx264", "-mpegts_m2ts_mode 1 library/film.m2ts");
    make_long_film(&bed, "mpeg2video", "library/film.mpg");
    make_long_film(&bed, "libtheora", "library/film.ogv");
    let (_programs, address) = bed.broadcast_to_gateway("--http off --wait 2s");
    let first_picture =
        |input: String| bed.ffmpeg(&format!("-i {input} -frames:v 1 -f rawvideo -"));
    for name in ["film.ts", "film.m2ts", "film.mpg", "film.ogv"] {
        let expected = first_picture(format!("library/{name}"));
        assert!(!expected.is_empty(), "{name}");
        assert!(first_picture(format!("http://{address}/titles/{name}")) == expected, "{name}");
    }
}

#[test]
#[ignore = "needs ffmpeg, chromium and chromium-driver"]
fn chromium_opens_an_mp4_with_cover_art_and_its_index_at_the_end() {
    let bed = TestBed::loopback();
    make_long_film(&bed, "libx264", "film.mp4");
    bed.ffmpeg("-i film.mp4 -frames:v 1 cover.jpg");
    let cover = "-i cover.jpg -map 0 -map 1 -disposition:v:1 attached_pic";
    bed.ffmpeg(&format!("-i film.mp4 {cover} -c copy library/film.mp4"));
    let (_programs, address) = bed.broadcast_to_gateway("--http off --wait 2s");
    let browser = Browser::open(&format!("http://{address}/"));
    browser.eval(
        "void (window.film = Object.assign(document.createElement('video'),
            { preload: 'auto', src: '/titles/film.mp4' }))",
    );
    browser.until("film.readyState >= film.HAVE_CURRENT_DATA && film.videoWidth === 64");
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_file_with_a_scattered_index_gets_one_warning_whose_command_fixes_it() {
    const ADVICE: &str = "Replace it with the output of: ";
    let bed = TestBed::loopback();
    let source = "-f lavfi -i testsrc2=size=64x48:duration=25 -f lavfi -i sine=r=48000:duration=25";
    let fragments = "-timecode 01:00:00:00 -movflags empty_moov -frag_duration 1000000";
    let awkward = "-it's $(a) \"film\";\n.mp4";
    bed.ffmpeg(&format!("{source} {fragments} made.mp4"));
    fs::rename(bed.path("made.mp4"), bed.path("library").join(awkward)).unwrap();
    bed.ffmpeg(&format!("{source} {fragments} -c:a pcm_s16le library/camera.mov"));
    bed.ffmpeg(&format!("{source} library/studio.mxf"));

    let log = bed.broadcast("").log();
    let warnings: Vec<_> = log.lines().filter_map(|line| line.split_once(ADVICE)).collect();
    assert_eq!(warnings.len(), 3, "{log}");
    assert!(log.contains("warning: library/camera.mov is a fragmented MOV"), "{log}");
    for (warning, command) in warnings {
        assert!(warning.contains("a copy by unicast") && warning.contains("play time"));
        let mut shell = bed.command(0, "bash", "-c");
        shell.arg(command);
        Process::spawn(shell).output();
    }

    // The old files' indexes are cached, so they are not warned of again, and the new files need no warning.
    let log = bed.broadcast("").log();
    assert!(log.contains("6 titles on air") && !log.contains(ADVICE), "{log}");
}
