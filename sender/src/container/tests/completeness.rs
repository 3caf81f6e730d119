//! Files whose first or last bytes are missing, or are zeros.

use super::ffmpeg::film_bytes;
use super::*;

/// What is left of `file` by a copy that set the size first, and stalled after `written` bytes.
fn stalled(mut file: Vec<u8>, written: usize) -> Vec<u8> {
    file[written..].fill(0);
    file
}

fn is_unfinished(result: &Result<Survey>) -> bool {
    matches!(result, Err(SurveyError::Broken(UNFINISHED)))
}

#[test]
fn a_stalled_copy_is_refused_at_any_rate() {
    let films = [
        mp4::plain(),
        mp4::index_first(b"avc1"),
        mp4::fragmented(),
        matroska::indexed(),
        matroska::live(),
        ts::steady(20, 100),
    ];
    for (number, film) in films.into_iter().enumerate() {
        let written = film.len() / 3;
        let file = stalled(film, written);
        for rate in [None, Some(1e6)] {
            assert!(is_unfinished(&survey_file(&file, rate)), "film {number} at {rate:?}");
        }
    }
}

#[test]
fn one_sample_of_zeros_at_the_end_is_allowed_only_if_it_is_uncompressed() {
    let with_blank_end = |codec, samples| {
        let film = mp4::index_first(codec);
        let written = film.len() - samples * SAMPLE_BYTES;
        try_survey(&stalled(film, written))
    };
    assert!(is_unfinished(&with_blank_end(b"avc1", 1)));
    for samples in [1, 40, 100] {
        assert_eq!(duration(&with_blank_end(b"raw ", samples).unwrap()), 100_000, "{samples}");
    }
    assert!(with_blank_end(b"raw ", 60).unwrap_err().to_string().contains("second half is zeros"));
}

#[test]
fn a_recording_that_is_padded_to_a_block_plays_with_a_warning() {
    let file = [ts::steady(200, 100), vec![0; 65_000]].concat();
    assert_eq!(duration(&full_survey(&file)), 20_000);
    assert_eq!(warnings(&file), ["ends in 65000 bytes of zeros"]);
}

#[test]
fn zeros_of_no_known_format_play_at_a_given_rate() {
    assert_eq!(duration(&survey_file(&vec![0; 100_000], Some(80_000.0)).unwrap()), 10_000);
}

#[test]
fn a_transport_stream_after_zeros_plays_with_a_warning() {
    for zeros in [100_000, 131_000, 200_000] {
        let file = [vec![0; zeros], ts::steady(3, 100)].concat();
        assert_eq!(due_by_tag(&file), [0, 100, 200]);
        assert_eq!(warnings(&file), [format!("begins with {zeros} bytes of zeros")]);
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_stalled_copy_is_refused_in_every_format() {
    for format in [
        "-preset ultrafast -movflags faststart -f mp4",
        "-c:v mpeg4 -movflags frag_keyframe+empty_moov -f mp4",
        "-c:v mpeg4 -c:a pcm_s16le -movflags faststart -f mov",
        "-c:v mpeg4 -live 1 -f matroska",
        "-f mpegts",
        "-f vob",
        "-f avi",
        "-f asf",
        "-f nut",
        "-c:a aac -f flv",
        "-vn -f ogg",
        "-vn -f mp3",
        "-vn -f flac",
        "-vn -f adts",
        "-vn -f wav",
    ] {
        let film = film_bytes(format);
        assert_eq!(duration(&survey_file(&film, None).unwrap()) / 1000, 12, "{format}");
        let written = film.len() / 3;
        let error = survey_file(&stalled(film, written), None).expect_err(format);
        assert!(error.to_string().contains("zeros"), "{format}: {error}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn silence_at_the_end_of_uncompressed_sound_plays() {
    for format in ["-f wav", "-f aiff", "-c:a pcm_s16le -movflags faststart -f mov"] {
        let file = film_bytes(&format!("-vn -af apad=pad_dur=8 {format}"));
        let millis = duration(&survey_file(&file, None).expect(format));
        assert!(millis.abs_diff(20_000) < 100, "{format}: {millis}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn films_that_lack_their_last_bytes_play() {
    for (format, lacks) in [
        ("-c:v mpeg4 -f mp4", 1),
        ("-c:v mpeg4 -movflags faststart -f mp4", 3000),
        ("-c:v mpeg4 -movflags frag_keyframe+empty_moov -f mp4", 3000),
        ("-c:v mpeg4 -f matroska", 3000),
        ("-f avi", 3000),
    ] {
        let film = film_bytes(format);
        let survey = survey_file(&film[..film.len() - lacks], None).expect(format);
        assert!((11_500..12_200).contains(&duration(&survey)), "{format}: {}", duration(&survey));
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn streams_that_begin_with_zeros_play() {
    for format in ["-f mpegts", "-f vob", "-vn -f mp3", "-vn -f adts", "-vn -f ac3"] {
        let file = [vec![0; 200_000], film_bytes(format)].concat();
        assert_eq!(duration(&survey_file(&file, None).expect(format)) / 1000, 12, "{format}");
    }
}
