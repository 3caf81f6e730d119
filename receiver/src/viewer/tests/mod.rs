//! The whole viewer, in virtual time.

mod players;

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::catalogue::{Channel, Layer, Layers, SchemeInfo};
use fuzzycast_common::lease::{Directions, Terms};
use fuzzycast_common::title::{FrameIndex, Layout, PacketSize, Timeline};
use fuzzycast_common::units::{Moment, PlayTime};

use super::*;

const READER: ReaderId = ReaderId(1);
const FRAMES: u32 = 600;
const BY_LAYERS: Directions = Directions { channels: None, lag_ms: None, renew_in_ms: 4000 };

pub(super) fn at(millis: u64) -> Moment {
    Moment::ZERO + Duration::from_millis(millis)
}

fn play_time(frame: u32) -> PlayTime {
    PlayTime::from_millis(frame * 100)
}

/// A minute in frames of ten packets, ten a second, with layers that end at 10, 30 and 60 s.
fn listener() -> Viewer {
    let layout = Layout::new(u64::from(FRAMES) * (14_080 - 68), 10).unwrap();
    let layers = [(100, 100), (300, 200), (600, 300)]
        .map(|(end, frames)| Layer { end: play_time(end), frames });
    let layers = Layers::new(layers.to_vec(), layout).unwrap();
    Viewer::new(layout, SchemeInfo::default(), layers, PacketSize::FULL, 1)
}

fn with_unicast() -> Viewer {
    let mut viewer = listener();
    let timeline = Timeline::constant_rate(viewer.frames.layout(), play_time(FRAMES));
    viewer.handle_timeline(Arc::new(timeline.unwrap()));
    viewer
}

fn open(viewer: &mut Viewer, millis: u64, reader: u64, first: u32, wait_s: u64) {
    let frames = FrameIndex(first)..FrameIndex(FRAMES);
    let start = Start::After(Duration::from_secs(wait_s));
    viewer.handle_open(at(millis), ReaderId(reader), frames, start);
}

fn multicast(viewer: &mut Viewer, millis: u64, frames: std::ops::Range<u32>) {
    for frame in frames {
        viewer.handle_frame(at(millis), FrameIndex(frame), play_time(frame), Via::Multicast);
    }
}

/// Answers every fetch at once, and returns the frames that were asked for.
fn fetch_all(viewer: &mut Viewer, millis: u64) -> Vec<u32> {
    let mut fetched = Vec::new();
    while let Some(fetch) = viewer.poll_fetch(at(millis)) {
        for frame in fetch.frames().start.0..fetch.frames().end.0 {
            viewer.handle_frame(at(millis), FrameIndex(frame), play_time(frame), Via::Unicast);
            fetched.push(frame);
        }
        viewer.handle_fetch_end(at(millis), &fetch);
    }
    fetched
}

fn joined(viewer: &mut Viewer) -> Vec<u8> {
    (0..3).filter(|layer| viewer.channels(at(0)).contains(Channel(*layer))).collect()
}

#[test]
fn a_layer_is_left_with_its_last_frame() {
    let mut viewer = listener();
    open(&mut viewer, 0, 1, 0, 3);
    multicast(&mut viewer, 10, 1..300);
    assert_eq!(joined(&mut viewer), [0, 2]);
    multicast(&mut viewer, 20, 0..1);
    assert_eq!(joined(&mut viewer), [2]);
    assert_eq!(viewer.poll_fetch(at(60_000)), None, "it has no timeline");
}

#[test]
fn packets_of_two_repetitions_make_one_frame() {
    let (mut viewer, frame) = (listener(), FrameIndex(7));
    let mut give =
        |packets| viewer.handle_packets(at(0), frame, PacketSet::run(packets), Via::Multicast);
    assert_eq!(give(0..6).map(|it| (it.buffer, it.whole)), Some((0, false)));
    assert_eq!(give(4..10).map(|it| (it.buffer, it.whole)), Some((0, true)));
    assert!(viewer.handle_frame(at(0), frame, play_time(7), Via::Multicast));
    for unwanted in [frame, FrameIndex(FRAMES), FrameIndex(u32::MAX)] {
        assert_eq!(
            viewer.handle_packets(at(0), unwanted, PacketSet::run(0..1), Via::Multicast),
            None
        );
    }
}

#[test]
fn late_frames_close_together_are_one_stall_and_move_the_deadlines() {
    let mut viewer = listener();
    open(&mut viewer, 0, 1, 0, 3);
    multicast(&mut viewer, 3000, 0..10);
    multicast(&mut viewer, 5000, 10..11);
    multicast(&mut viewer, 5200, 11..50);
    multicast(&mut viewer, 9100, 50..51);
    assert_eq!((viewer.stats().stalls, viewer.stats().stalled), (1, Duration::from_millis(1100)));
    multicast(&mut viewer, 9300, 51..52);
    assert_eq!(viewer.stats().stalls, 2);
}

#[test]
fn an_instant_start_fetches_its_opening_and_then_only_what_would_be_late() {
    let mut viewer = with_unicast();
    open(&mut viewer, 0, 1, 0, 0);
    assert!(fetch_all(&mut viewer, 20).into_iter().eq(0..50));
    assert_eq!(viewer.stats().start_delay, Some(Duration::from_millis(20)));
    multicast(&mut viewer, 20, 50..80);
    multicast(&mut viewer, 20, 82..FRAMES);
    viewer.handle_progress(at(20), READER, FrameIndex(80));
    assert!(fetch_all(&mut viewer, 6000).is_empty());
    assert_eq!(viewer.next_wake(), at(6020));
    assert_eq!(fetch_all(&mut viewer, 6020), [80, 81]);
    assert_eq!(viewer.stats().stalls, 0);
}

#[test]
fn only_the_holes_of_a_damaged_frame_are_fetched() {
    let (mut viewer, frame) = (with_unicast(), FrameIndex(500));
    open(&mut viewer, 0, 1, 0, 30);
    let holes = PacketSet::run(3..5);
    viewer.handle_packets(at(0), frame, PacketSet::run(0..10).without(holes), Via::Multicast);
    assert_eq!(viewer.poll_fetch(at(100)), None);
    assert_eq!(viewer.poll_fetch(viewer.next_wake()), Some(Fetch::Packets(frame, holes)));
    assert!(viewer.handle_packets(at(400), frame, holes, Via::Unicast).unwrap().whole);
    viewer.handle_frame(at(400), frame, play_time(500), Via::Multicast);
    assert_eq!(
        (viewer.stats().unicast_bytes, viewer.stats().multicast_bytes),
        (2816, 14_012 - 2816)
    );
}

#[test]
fn a_frame_that_failed_its_check_is_fetched_whole() {
    let (mut viewer, frame) = (with_unicast(), FrameIndex(0));
    open(&mut viewer, 0, 1, 0, 3);
    multicast(&mut viewer, 0, 1..FRAMES);
    viewer.frames.reject(frame);
    viewer.handle_packets(at(0), frame, PacketSet::run(0..5), Via::Multicast);
    assert_eq!(viewer.poll_fetch(at(2500)), Some(Fetch::Frames(frame..frame.next())));
}

#[test]
fn a_failed_fetch_is_tried_again_after_a_pause() {
    let mut viewer = with_unicast();
    open(&mut viewer, 0, 1, 0, 3);
    multicast(&mut viewer, 0, 1..FRAMES);
    let fetch = viewer.poll_fetch(at(2500)).unwrap();
    assert_eq!(viewer.poll_fetch(at(2500)), None);
    viewer.handle_fetch_end(at(2510), &fetch);
    assert_eq!(viewer.poll_fetch(at(2510)), None);
    assert!(viewer.next_wake() < at(2700));
    assert_eq!(viewer.poll_fetch(viewer.next_wake()), Some(fetch));
}

#[test]
fn a_paused_reader_stops_the_fetching_and_never_stalls() {
    let mut viewer = with_unicast();
    open(&mut viewer, 0, 1, 0, 0);
    fetch_all(&mut viewer, 0);
    viewer.handle_progress(at(0), READER, FrameIndex(10));
    assert!(fetch_all(&mut viewer, 600_000).is_empty());
    viewer.handle_progress(at(600_000), READER, FrameIndex(50));
    assert_eq!(fetch_all(&mut viewer, 602_000), [50, 51, 52, 53]);
    assert_eq!(viewer.stats().stalls, 0);
}

#[test]
fn a_probe_of_the_tail_changes_nothing_and_a_jump_does() {
    let mut viewer = with_unicast();
    open(&mut viewer, 0, 1, 0, 0);
    fetch_all(&mut viewer, 0);
    viewer.handle_close(at(10), READER);
    open(&mut viewer, 10, 2, FRAMES - 2, 0);
    assert_eq!(fetch_all(&mut viewer, 10), [FRAMES - 2, FRAMES - 1]);
    viewer.handle_close(at(20), ReaderId(2));
    assert_eq!((joined(&mut viewer), viewer.floor()), (vec![0, 1, 2], FrameIndex(0)));

    open(&mut viewer, 1000, 3, 400, 0);
    assert!(fetch_all(&mut viewer, 1000).into_iter().eq(400..450));
    viewer.handle_progress(at(11_000), ReaderId(3), FrameIndex(450));
    assert_eq!(joined(&mut viewer), [2]);
    open(&mut viewer, 12_000, 4, 200, 0);
    assert_eq!(joined(&mut viewer), [1, 2]);
}

#[test]
fn a_player_that_asks_piece_by_piece_keeps_its_playout() {
    let mut viewer = with_unicast();
    open(&mut viewer, 0, 1, 0, 0);
    fetch_all(&mut viewer, 0);
    viewer.handle_progress(at(0), READER, FrameIndex(50));
    viewer.handle_close(at(0), READER);
    open(&mut viewer, 0, 2, 50, 0);
    assert_eq!(fetch_all(&mut viewer, 0), [50], "its first byte, and no second opening");
}

#[test]
fn played_frames_stay_for_the_rewind_window() {
    let mut viewer = listener();
    viewer.set_rewind(30);
    open(&mut viewer, 0, 1, 0, 3);
    multicast(&mut viewer, 0, 0..FRAMES);
    viewer.handle_progress(at(20_000), READER, FrameIndex(200));
    open(&mut viewer, 20_000, 2, 170, 3);
    assert!(viewer.holds(FrameIndex(170)) && joined(&mut viewer).is_empty());
    open(&mut viewer, 20_000, 3, 169, 3);
    assert_eq!(joined(&mut viewer), [1]);
}

#[test]
fn without_a_timeline_a_new_layering_is_joined_whole() {
    let mut viewer = listener();
    multicast(&mut viewer, 0, 0..300);
    let halves = [300, 600].map(|end| Layer { end: play_time(end), frames: 300 });
    viewer.handle_new_sender(
        SchemeInfo::default(),
        &Layers::new(halves.to_vec(), viewer.frames.layout()).unwrap(),
    );
    assert_eq!(joined(&mut viewer), [0, 1]);
    multicast(&mut viewer, 0, 300..FRAMES);
    assert!(joined(&mut viewer).is_empty());
}

fn leased() -> Viewer {
    let mut viewer = with_unicast();
    let layers = viewer.frames.map().layers().clone();
    viewer.handle_new_sender(SchemeInfo { leased: true, ..SchemeInfo::default() }, &layers);
    viewer
}

/// Grants the next request, and returns it.
fn grant(viewer: &mut Viewer, millis: u64) -> Option<LeaseRequest> {
    let request = viewer.poll_lease(at(millis))?;
    let (LeaseRequest::Renew(id, _) | LeaseRequest::End(id)) = request;
    viewer.handle_lease_answer(at(millis), id, Some(BY_LAYERS));
    Some(request)
}

#[test]
fn a_lease_follows_a_pause_and_a_seek_and_ends_with_its_playout() {
    let mut viewer = leased();
    open(&mut viewer, 0, 1, 0, 3);
    assert!(joined(&mut viewer).is_empty(), "it has no groups yet");
    let Some(LeaseRequest::Renew(first, terms)) = grant(&mut viewer, 0) else { panic!() };
    assert_eq!((terms.position_ms, terms.due_in_ms, joined(&mut viewer)), (0, 2500, vec![0, 1, 2]));

    multicast(&mut viewer, 1000, 0..40);
    multicast(&mut viewer, 1000, 41..42);
    assert_eq!(grant(&mut viewer, 3999), None);
    let paused = Terms { position_ms: 4000, due_in_ms: 3500, held: vec![0b10], ..Terms::default() };
    assert_eq!(grant(&mut viewer, 60_000), Some(LeaseRequest::Renew(first, paused)));

    viewer.handle_close(at(60_000), READER);
    open(&mut viewer, 60_000, 2, 300, 3);
    let Some(LeaseRequest::Renew(second, terms)) = grant(&mut viewer, 60_000) else { panic!() };
    assert!(second != first && terms.position_ms == 30_000);
    assert_eq!(grant(&mut viewer, 62_000), Some(LeaseRequest::End(first)));
}

#[test]
fn a_probe_takes_no_lease() {
    let mut viewer = leased();
    open(&mut viewer, 0, 1, 100, 0);
    assert_eq!(grant(&mut viewer, 0), None);
    viewer.handle_close(at(50), READER);
    open(&mut viewer, 50, 2, FRAMES - 20, 0);
    assert_eq!(grant(&mut viewer, 5000), None, "its opening is all that is left of the title");
}

#[test]
fn a_reader_who_seeks_still_gets_an_index_at_the_end() {
    let mut viewer = listener();
    let times = (0..FRAMES).map(|frame| play_time(frame % (FRAMES - 1))).collect();
    viewer.handle_timeline(Arc::new(
        Timeline::new(viewer.frames.layout(), play_time(FRAMES), times).unwrap(),
    ));
    open(&mut viewer, 0, 1, FRAMES - 3, 0);
    multicast(&mut viewer, 0, FRAMES - 3..FRAMES - 1);
    viewer.handle_progress(at(10), READER, FrameIndex(FRAMES - 1));
    assert_eq!(fetch_all(&mut viewer, 10), [FRAMES - 1]);
}
