//! What players read on opening, in files that FFmpeg writes.

use super::ffmpeg::{PICTURES, SOUND, encode};
use super::*;

/// A minute of pictures and sound.
fn film(options: &str) -> TempFilm {
    encode(&format!("{PICTURES} {SOUND} {options}").replace("duration=12", "duration=60"))
}

/// Two minutes of sound.
fn sound(options: &str) -> TempFilm {
    encode(&format!("{SOUND} {options}").replace("duration=12", "duration=120"))
}

fn survey_of(film: &TempFilm) -> Survey {
    survey(&film.path, None, Duration::ZERO).unwrap()
}

fn head_of(film: &TempFilm) -> u32 {
    head_between(&survey_of(film), &without_opening(film.parsed()))
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_start_is_due_at_zero_for_as_long_as_it_is_probed() {
    for (options, seconds) in [
        ("-f mpegts", 8),
        ("-f mpeg", 8),
        ("-f asf", 8),
        ("-f avi", 3),
        ("-f flv", 3),
        ("-f nut", 3),
        ("-vn -f wav", 3),
        ("-vn -f flac", 0),
        ("-vn -f mp3", 0),
    ] {
        assert_eq!(head_of(&film(options)) / 1000, seconds, "{options}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_minute_of_an_mp3_with_cover_art_is_due_at_zero() {
    let cover = "-f lavfi -i color=size=16x16:duration=0.04 -map 0 -map 1 -c:v mjpeg";
    assert_eq!(head_of(&sound(&format!("{cover} -f mp3"))) / 1000, 62);
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_end_is_due_at_zero_where_players_look_there_for_a_duration_or_tags() {
    for (film, bytes) in [
        (film("-f mpeg"), 250_000),
        (film("-f flv -flvflags no_duration_filesize"), 50),
        (sound("-c:a libopus -compression_level 0 -f ogg"), 65_307),
        (sound("-id3v2_version 0 -f mp3"), 128),
        (sound("-f adts"), 128),
        (sound("-f wv"), 128),
    ] {
        let survey = survey_of(&film);
        assert!(tail_due_at_zero(&survey) >= bytes, "{}", survey.media_type);
    }
    assert_eq!(tail_due_at_zero(&survey_of(&sound("-f mp3"))), 0);
}

#[test]
#[ignore = "needs ffmpeg"]
fn fragments_are_scattered_unless_one_sidx_lists_them_all() {
    for (flags, expected) in [
        ("+empty_moov -f mp4", Some(ScatteredIndex::Mp4)),
        ("+dash -f mp4", Some(ScatteredIndex::Mp4)),
        ("+empty_moov -f mov", Some(ScatteredIndex::QuickTime)),
        ("+dash+global_sidx -f mp4", None),
        ("+dash+global_sidx+skip_trailer -f mp4", None),
    ] {
        let options = format!("{PICTURES} {SOUND} -g 25 -c:v mpeg4 -movflags frag_keyframe{flags}");
        assert_eq!(encode(&options).parsed().scattered_index, expected, "{flags}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn only_an_mxf_with_partitions_among_its_samples_is_scattered() {
    let sources = format!("{PICTURES} {SOUND} -ar 48000 -f mxf");
    let lasting = |duration| encode(&sources.replace("duration=12", duration));
    assert_eq!(lasting("duration=4").parsed().scattered_index, None);
    assert_eq!(lasting("duration=30").parsed().scattered_index, Some(ScatteredIndex::Mxf));
}

/// FFmpeg writes index chunks only past a gigabyte, so this fills in the `indx` that it reserves in a small file.
#[test]
#[ignore = "needs ffmpeg"]
fn the_index_chunks_of_an_avi_are_due_at_zero_unless_they_are_many() {
    const ROOM: &[u8] = b"JUNK\x18\x10\0\0\x04\0\0\0";
    let film = film("-f avi");
    let mut file = fs::read(&film.path).unwrap();
    let middle = file.len() / 2;
    assert!(due(&survey_of(&film), middle) > 20_000);

    let entry = [&(middle as u64).to_le_bytes()[..], &1000u32.to_le_bytes(), &[0; 4]].concat();
    let mut list_chunks = |count: usize| {
        let indx = file.windows(ROOM.len()).position(|bytes| bytes == ROOM).unwrap();
        file[indx..][..4].copy_from_slice(b"indx");
        file[indx + 12..][..4].copy_from_slice(&(count as u32).to_le_bytes());
        file[indx + 32..][..count * 16].copy_from_slice(&entry.repeat(count));
        fs::write(&film.path, &file).unwrap();
    };
    list_chunks(1);
    assert_eq!((due(&survey_of(&film), middle), film.parsed().scattered_index), (0, None));
    list_chunks(256);
    assert_eq!(film.parsed().scattered_index, Some(ScatteredIndex::Avi));
}
