use super::*;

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

/// A tagged unit that is decoded at `millis`, and shown later.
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
        assert_eq!((duration(&surveyed(&file)), surveyed(&file).media_type), (120, "video/mp2t"));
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
    assert!(surveyed(&file).interleaved);
}

#[test]
fn the_walk_resumes_after_garbage() {
    let mut garbage = vec![0; 1001];
    fastrand::Rng::with_seed(2).fill(&mut garbage);
    let file = [garbage.clone(), pictures(&[0, 40]), garbage, pictures(&[80, 120])].concat();
    assert_eq!(due_by_tag(&file), [0, 40, 80, 120]);
}

/// That many pictures, `step` milliseconds apart.
fn steady(count: u64, step: u64) -> Vec<u8> {
    pictures(&(0..count).map(|picture| picture * step).collect::<Vec<_>>())
}

fn stuffing(bytes: usize) -> Vec<u8> {
    [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat().repeat(bytes / 188)
}

#[test]
fn the_first_seconds_and_the_tail_are_due_at_zero_even_in_a_small_file() {
    let file = steady(200, 100);
    assert_eq!(head_due_at_zero(&file), 8100);
    assert!((282_768..286_000).contains(&tail_due_at_zero(&opened(&file))));
}

#[test]
fn the_frames_after_a_probe_fall_due_by_small_steps() {
    let timeline = opened(&steady(200, 100)).timeline;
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
    assert_eq!(tail_due_at_zero(&opened(&sound_ends_early)) / 100_000, 5);
    let ends_in_stuffing = [steady(300, 100), stuffing(600_000)].concat();
    assert_eq!(tail_due_at_zero(&opened(&ends_in_stuffing)) / 100_000, 10);
}
