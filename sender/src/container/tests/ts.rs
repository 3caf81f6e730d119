//! Surveys of MPEG transport streams that are built here, packet by packet.

use super::*;

// Each stream is a PID and a PES stream id.
const VIDEO: (u16, u8) = (0x100, 0xe0);
const AUDIO: (u16, u8) = (0x101, 0xc0);
const SUBTITLES: (u16, u8) = (0x102, 0xbd);
const PACKETS_PER_UNIT: usize = 40;
const WRAP_MILLIS: u64 = (1 << 33) / 90;

fn stamp(millis: u64) -> Vec<u8> {
    let ticks = millis * 90;
    let bits = (ticks >> 30 & 0x7) << 33 | (ticks >> 15 & 0x7fff) << 17 | (ticks & 0x7fff) << 1;
    (bits | 0x1_0001_0001).to_be_bytes()[3..].to_vec()
}

/// The transport packets of one tagged PES packet (a *unit*) that is decoded at `millis`, and shown 80 ms later.
fn unit((pid, stream): (u16, u8), millis: u64) -> Vec<u8> {
    let header =
        [&[0, 0, 1, stream, 0, 0, 0x80, 0xc0, 10], &stamp(millis + 80)[..], &stamp(millis)];
    let packet = |index| {
        let (flag, payload) = match index {
            0 => (0x4000, header.concat()),
            _ if index == PACKETS_PER_UNIT / 2 => (0, b"tag".to_vec()),
            _ => (0, Vec::new()),
        };
        let mut packet = [&[0x47], &(pid | flag).to_be_bytes()[..], &[0x10], &payload].concat();
        packet.resize(188, 0xff);
        packet
    };
    (0..PACKETS_PER_UNIT).flat_map(packet).collect()
}

fn stream(units: &[((u16, u8), u64)]) -> Vec<u8> {
    units.iter().flat_map(|(kind, millis)| unit(*kind, *millis)).collect()
}

fn pictures(millis: &[u64]) -> Vec<u8> {
    millis.iter().flat_map(|millis| unit(VIDEO, *millis)).collect()
}

/// Sound 30 ms after each picture, across a splice from `before` to `after`.
pub(super) fn spliced(before: u64, after: u64) -> Vec<u8> {
    let pair = |millis| stream(&[(VIDEO, millis), (AUDIO, millis + 30)]);
    [before, before + 100, after, after + 100].map(pair).concat()
}

#[test]
fn packets_of_every_size_go_by_decode_time() {
    let plain = pictures(&[5000, 5040, 5080]);
    for (before, after) in [(0, 0), (4, 0), (0, 16)] {
        let padded = |packet| [&vec![0; before][..], packet, &vec![0; after]].concat();
        let file: Vec<_> = plain.chunks(188).flat_map(padded).collect();
        assert_eq!(due_by_tag(&file), [0, 40, 80]);
        let survey = bare_survey(&file);
        assert_eq!((duration(&survey), survey.media_type), (120, "video/mp2t"));
    }
}

#[test]
fn timestamps_wrap() {
    let file = pictures(&[WRAP_MILLIS - 100, WRAP_MILLIS, WRAP_MILLIS + 300]);
    assert_eq!(due_by_tag(&file), [0, 100, 400]);
}

#[test]
fn splices_either_way_leave_one_timeline() {
    for after in [0, 57_000, 3_600_000] {
        let file = spliced(60_000, after);
        assert_eq!(due_by_tag(&file), [0, 30, 100, 130, 200, 230, 300, 330], "{after}");
    }
}

/// [`due_by_tag`] for six seconds of pictures and sound. `damage` has pictures' numbers and their errors in ms.
fn due_with_damage(damage: &[(u64, i64)]) -> Vec<u32> {
    let pair = |picture: u64| {
        let error = damage.iter().find(|(at, _)| *at == picture).map_or(0, |(_, error)| *error);
        let millis = 100_000 + picture * 100;
        stream(&[(VIDEO, millis.saturating_add_signed(error)), (AUDIO, millis + 30)])
    };
    let file: Vec<_> = (0..60).flat_map(pair).collect();
    assert!(bare_survey(&file).interleaved, "{damage:?}");
    due_by_tag(&file)
}

#[test]
fn a_jump_that_comes_back_is_ignored() {
    let clean = due_with_damage(&[]);
    // What bits 17 to 22 of a timestamp are worth.
    for error in [1456, 2913, 5825, 11_651, 23_302, 46_603].into_iter().flat_map(|it| [it, -it]) {
        for damage in [
            &[(10, error)][..],
            &[(10, error), (11, error)],
            &[(10, error), (12, error)],
            &[(10, error), (11, -2913), (12, 5825)],
        ] {
            let due = due_with_damage(damage);
            assert_eq!(due[26..], clean[26..], "{damage:?}");
            assert!(due.iter().zip(&clean).all(|(due, clean)| due <= clean), "{damage:?}");
        }
    }
}

#[test]
fn a_first_timestamp_that_is_seconds_late_is_ignored() {
    assert_eq!(due_with_damage(&[(0, 2913)])[2..5], [70, 100, 170]);
}

#[test]
fn a_jump_that_comes_back_across_the_wrap_is_ignored() {
    let file = pictures(&[WRAP_MILLIS - 100, WRAP_MILLIS + 2913, WRAP_MILLIS + 100]);
    assert_eq!(due_by_tag(&file), [0, 0, 200]);
}

#[test]
fn a_gap_stays_and_so_do_slides_that_start_again() {
    assert_eq!(due_by_tag(&pictures(&[0, 100, 3100, 3200])), [0, 100, 3100, 3200]);
    let slides = pictures(&[0, 3000, 6000, 0, 3000, 6000]);
    assert_eq!(due_by_tag(&slides), [0, 3000, 6000, 9000, 12_000, 15_000]);
}

/// A unit of the private stream whose payload starts with these bytes.
fn private_unit(pid: u16, start: &[u8], millis: u64) -> Vec<u8> {
    const HEADER_BYTES: usize = 4 + 9 + 10;
    let mut unit = unit((pid, 0xbd), millis);
    unit[HEADER_BYTES..][..start.len()].copy_from_slice(start);
    unit
}

/// A PMT of one stream.
fn pmt(stream_type: u8, pid: u16, descriptors: &[u8]) -> Vec<u8> {
    let len = descriptors.len() as u8;
    let head = [0x47, 0x50, 0, 0x10, 0, 2, 0xb0, 18 + len, 0, 1, 0xc1, 0, 0, 0xff, 0xff, 0xf0, 0];
    let entry = [&[stream_type][..], &(pid | 0xe000).to_be_bytes(), &[0xf0, len], descriptors];
    let mut packet = [&head[..], &entry.concat()].concat();
    packet.resize(188, 0xff);
    packet
}

const DTS_EXPRESS: &[u8] = b"\x64\x58\x20\x25";

#[test]
fn any_sound_in_the_private_stream_plays_alone() {
    let ac3_after_id3 = b"ID3\x04\0\0\0\0\0\x02\0\0\x0b\x77";
    let ac4 = b"\xac\x40";
    for (stream_type, start) in [(0x88, DTS_EXPRESS), (0x81, ac3_after_id3), (0x06, ac4)] {
        let units = [500, 600, 700].map(|millis| private_unit(0x101, start, millis));
        let file = [pmt(stream_type, 0x101, &[]), units.concat()].concat();
        assert_eq!((due_by_tag(&file), duration(&bare_survey(&file))), (vec![0, 100, 200], 300));
    }
}

#[test]
fn subtitles_or_metadata_alone_do_not_play() {
    let cases = [(0x06, &b"\x52\x01\x01\x59\0"[..]), (0x06, b"\x05\x04KLVA"), (0x15, b"")];
    for (stream_type, descriptors) in cases {
        let units = stream(&[(SUBTITLES, 0), (SUBTITLES, 1000)]);
        let file = [units, pmt(stream_type, SUBTITLES.0, descriptors)].concat();
        assert!(matches!(try_survey(&file), Err(SurveyError::NoTimes)), "{descriptors:?}");
    }
}

#[test]
fn unknown_sound_does_not_lengthen_a_film() {
    let file = [pictures(&[0, 100]), private_unit(0x101, DTS_EXPRESS, 900)].concat();
    assert_eq!(duration(&bare_survey(&file)), 200);
}

#[test]
fn programmes_keep_their_own_clocks() {
    let other = (0x200, 0xe0);
    let file = stream(&[(VIDEO, 0), (other, 9_000_000), (VIDEO, 100), (other, 9_000_100)]);
    assert_eq!(due_by_tag(&file), [0, 0, 100, 100]);
}

#[test]
fn sound_that_falls_silent_returns_in_step() {
    let before = stream(&[(VIDEO, 0), (AUDIO, 0), (VIDEO, 8000), (VIDEO, 16_000)]);
    let file = [before, unit(AUDIO, 16_500)].concat();
    assert_eq!(due_by_tag(&file), [0, 0, 8000, 16_000, 16_500]);
}

#[test]
fn odd_subtitle_stamps_count_for_nothing() {
    let units = [(VIDEO, 50_000), (SUBTITLES, 0), (VIDEO, 51_000), (SUBTITLES, 9_000_000)];
    let file = [stream(&units), unit(VIDEO, 52_000)].concat();
    assert_eq!(due_by_tag(&file), [0, 1000, 1000, 2000, 2000]);
    assert!(bare_survey(&file).interleaved);
}

#[test]
fn parsing_resumes_after_garbage() {
    let mut garbage = vec![0; 1001];
    fastrand::Rng::with_seed(2).fill(&mut garbage);
    let file = [garbage.clone(), pictures(&[0, 40]), garbage, pictures(&[80, 120])].concat();
    assert_eq!(due_by_tag(&file), [0, 40, 80, 120]);
}

/// That many pictures, `step` milliseconds apart.
pub(super) fn steady(count: u64, step: u64) -> Vec<u8> {
    pictures(&(0..count).map(|picture| picture * step).collect::<Vec<_>>())
}

fn stuffing(bytes: usize) -> Vec<u8> {
    [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat().repeat(bytes / 188)
}

#[test]
fn the_first_seconds_and_the_tail_are_due_at_zero_even_in_a_small_file() {
    let file = steady(200, 100);
    assert_eq!(head_due_at_zero(&file), 8100);
    assert!((282_768..286_000).contains(&tail_due_at_zero(&full_survey(&file))));
}

#[test]
fn the_frames_after_a_probe_fall_due_by_small_steps() {
    let timeline = full_survey(&steady(200, 100)).timeline;
    let times = timeline.layout().frames().map(|frame| timeline.play_time(frame).as_millis());
    let after_probe: Vec<_> = times.skip_while(|millis| *millis == 0).take(17).collect();
    assert_eq!((&after_probe[..3], after_probe[15]), (&[500, 1000, 1500][..], 8000));
    assert!(after_probe[16] > 8100);
}

#[test]
fn a_probe_ends_after_five_megabytes_that_are_not_stuffing() {
    assert_eq!(head_due_at_zero(&steady(1000, 4)) / 100, 28);
    let padded = |picture: u64| [unit(VIDEO, picture * 100), stuffing(70_000)].concat();
    assert_eq!(head_due_at_zero(&(0..100).flat_map(padded).collect::<Vec<_>>()), 8100);
}

#[test]
fn the_tail_is_longer_if_it_lacks_a_timestamp_of_some_stream() {
    let sound_ends_early = [unit(AUDIO, 0), steady(300, 100)].concat();
    assert_eq!(tail_due_at_zero(&full_survey(&sound_ends_early)) / 100_000, 5);
    let ends_in_stuffing = [steady(300, 100), stuffing(600_000)].concat();
    assert_eq!(tail_due_at_zero(&full_survey(&ends_in_stuffing)) / 100_000, 10);
}
