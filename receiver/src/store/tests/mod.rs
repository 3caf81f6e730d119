//! Scenarios for the whole store.

mod film;
mod model;

use std::io::ErrorKind;
use std::ops::Range;

use super::*;

fn filled(capacity: usize, cursors: &[u32], frames: Range<u32>) -> Store<NullMedium> {
    let mut store = Store::new(NullMedium::new(1), BufferPolicy::Mcs, capacity);
    store.set_cursors(&cursors.iter().copied().map(FrameIndex).collect::<Vec<_>>());
    frames.for_each(|frame| store.insert(FrameIndex(frame), &[]).unwrap());
    store
}

fn in_memory(store: &Store<impl Medium>, frames: Range<u32>) -> usize {
    frames.filter(|frame| store.cache.slot(FrameIndex(*frame)).is_some()).count()
}

#[test]
fn frames_about_to_play_stay_in_memory_though_they_are_the_most_compact() {
    let mut store = filled(200, &[0, 5000], 0..50);
    for frame in (5000..5050).chain((6000..9000).step_by(3)) {
        store.insert(FrameIndex(frame), &[]).unwrap();
    }
    assert!(store.stats().frames_written > 800);
    assert_eq!([in_memory(&store, 0..50), in_memory(&store, 5000..5050)], [50, 50]);
}

#[test]
fn played_frames_go_to_disk_first_and_only_get_brings_them_back() {
    let mut store = filled(201, &[100], 0..300);
    store.read_ahead().unwrap();
    assert_eq!([in_memory(&store, 0..100), in_memory(&store, 100..300)], [0, 200]);
    assert!(store.get(FrameIndex(7)).unwrap().is_some());
    assert_eq!(store.stats().reads, 1);
}

#[test]
fn many_readers_share_a_tiny_cache() {
    let cursors: Vec<_> = (0..40).map(|reader| reader * 100).collect();
    for capacity in [0, 2, 5, 60] {
        let mut store = filled(4000, &cursors, 0..4000);
        store.set_capacity(capacity).unwrap();
        store.read_ahead().unwrap();
        let settled = store.stats();
        store.read_ahead().unwrap();
        assert_eq!(store.stats(), settled);
        assert!(cursors.iter().all(|frame| store.get(FrameIndex(*frame)).unwrap().is_some()));
        assert!(store.cache.len() < capacity.max(2));
    }
}

#[test]
fn a_large_cache_shrinks_in_few_batches() {
    let mut store = filled(100_000, &[0], 0..99_000);
    store.set_capacity(5).unwrap();
    assert!(store.stats().writes < 500, "{:?}", store.stats());
}

#[test]
fn chunks_that_empty_are_reused() {
    let mut store = filled(100, &[0], 0..1000);
    for played in (0..20_000).map(FrameIndex) {
        store.set_cursors(&[played]);
        store.discard_before(played);
        store.insert(FrameIndex(played.0 + 1000), &[]).unwrap();
    }
    assert!(store.stats().frames_written > 10_000);
    assert!(store.stats().peak_disk_bytes < 1100, "{:?}", store.stats());
}

#[test]
fn the_error_for_a_missing_folder_names_the_flags_and_the_folder_can_be_made_later() {
    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("absent");
    let mut store = Store::new(MappedMedium::new(&dir, 3), BufferPolicy::Mcs, 2);
    store.insert(FrameIndex(0), b"one").unwrap();

    let error = store.insert(FrameIndex(1), b"two").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    for part in [dir.to_str().unwrap(), "--buffer-dir", "--memory"] {
        assert!(error.to_string().contains(part), "{error}");
    }

    std::fs::create_dir(&dir).unwrap();
    store.insert(FrameIndex(1), b"two").unwrap();
    assert_eq!(store.get(FrameIndex(0)).unwrap(), Some(&b"one"[..]));
}

#[test]
fn an_oversize_frame_is_refused() {
    let mut store = filled(10, &[], 0..0);
    assert_eq!(store.insert(FrameIndex(0), b"ab").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert!(!store.contains(FrameIndex(0)));
}
