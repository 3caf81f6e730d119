use std::fs;
use std::path::Path;

use fuzzycast_common::program::Stop;
use fuzzycast_common::units::BitRate;

use super::*;
use crate::state::{Condition, Held, State};

fn names(changes: &Changes) -> Vec<&str> {
    changes.settled.iter().map(String::as_str).collect()
}

fn write(dir: &Path, name: &str, bytes: &[u8]) {
    let path = dir.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

#[test]
fn titles_are_named_by_their_path_below_the_folder() {
    let dir = tempfile::tempdir().unwrap();
    for name in
        ["films/a.mp4", "films/year 1/b.TS", "films/.hidden", "films/.git/c", "alone.mkv", "a.mp4"]
    {
        write(dir.path(), name, b"x");
    }
    let paths = ["films", "alone.mkv", "a.mp4", "missing"].map(|name| dir.path().join(name));
    let mut library = Library::open(paths.to_vec());
    let changes = library.poll();
    assert_eq!(names(&changes), ["a.mp4", "alone.mkv", "year 1/b.TS"]);
    let skipped: Vec<_> =
        changes.skipped.iter().map(|(path, _)| path.strip_prefix(&dir).unwrap()).collect();
    assert_eq!(skipped, ["a.mp4", "films/.git", "films/.hidden", "missing"].map(Path::new));
    assert!(library.poll().skipped.is_empty(), "each is said once");
}

#[test]
fn a_copy_in_progress_waits_and_a_changed_file_is_withdrawn() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "a", b"1");
    let mut library = Library::open(vec![dir.path().to_owned()]);
    write(dir.path(), "a", b"12");
    let copying = library.poll();
    assert!(copying.settled.is_empty() && copying.skipped[0].1 == UNSETTLED);
    assert_eq!(names(&library.poll()), ["a"]);
    assert!(library.poll().settled.is_empty());

    write(dir.path(), "a", b"123");
    assert_eq!(library.poll().withdrawn, ["a"]);
    assert_eq!(names(&library.poll()), ["a"]);
}

#[test]
fn an_index_is_made_once_and_remade_when_the_file_or_the_cache_changes() {
    let (dir, state_dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let state = State::open(Some(state_dir.path())).unwrap();
    let index = || {
        let (file, stop) = (Candidate::at(dir.path().join("noise")).unwrap(), Stop::default());
        let indexer = Indexer::new(&state, &stop, file.stamp.size);
        let (index, _) = indexer.film(&file, Some(BitRate::from_bps(1e6)), "").unwrap();
        (index, indexer.progress.position())
    };

    write(dir.path(), "noise", &[1; 100_000]);
    let (first, read) = index();
    assert_eq!(read, 100_000);
    let (again, read) = index();
    assert_eq!((again.head.id, read), (first.head.id, 0));

    fs::write(&first.seals.path, b"FZIX\x01 and then nothing").unwrap();
    let (rebuilt, read) = index();
    assert_eq!((rebuilt.head.id, read), (first.head.id, 100_000));

    write(dir.path(), "noise", &[2; 100_001]);
    assert_ne!(index().0.head.id, first.head.id);
}

#[test]
fn subtitles_need_a_film_beside_them() {
    let dir = tempfile::tempdir().unwrap();
    for name in ["a.mp4", "a.EN.SRT", "a.vtt", "b.srt", "sub/a.srt"] {
        write(dir.path(), name, b"x");
    }
    let mut library = Library::open(vec![dir.path().to_owned()]);
    let changes = library.poll();
    assert_eq!((names(&changes), changes.skipped.len()), (vec!["a.EN.SRT", "a.mp4", "a.vtt"], 2));
    assert_eq!(library.get("a.vtt").unwrap().names("a.vtt"), ["a.mp4", "a.vtt"]);
}

#[test]
fn a_held_file_is_intact_after_it_is_deleted_but_not_after_it_is_written() {
    let dir = tempfile::tempdir().unwrap();
    let after = |change: fn(&Path) -> std::io::Result<()>| {
        let path = dir.path().join("a");
        fs::write(&path, b"old").unwrap();
        // A file system's clock may not have ticked by the time of the change.
        let file = fs::File::options().write(true).open(&path).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        let held = Held::open(&path).unwrap();
        change(&path).unwrap();
        held.condition()
    };
    assert_eq!(after(|path| fs::remove_file(path)), Condition::Intact);
    assert_eq!(after(|path| fs::rename(path, path.with_file_name("b"))), Condition::Intact);
    assert_eq!(after(|path| fs::write(path, b"new")), Condition::Doubtful);
    assert_eq!(after(|path| fs::write(path, b"other")), Condition::Spoilt);
    assert_eq!(after(|path| fs::write(path, b"new").and(fs::remove_file(path))), Condition::Spoilt);
}
