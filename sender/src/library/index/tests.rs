//! Tests of indexes, and of what they read as their files change. Other modules' tests use [`TestFilm`] too.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use fuzzycast_common::program::Stop;
use fuzzycast_common::units::{BitRate, Clock};
use tempfile::TempDir;

use super::*;
use crate::library::Mounts;
use crate::state::State;

const SIZE: usize = 1_000_000;
const BITRATE: Option<BitRate> = Some(BitRate::from_bps(1e6));

/// A film in a state folder, and all that it takes to index it.
pub(crate) struct TestFilm {
    pub(crate) dir: TempDir,
    pub(crate) state: State,
    pub(crate) mounts: Mounts,
    stop: Stop,
    read_bytes: AtomicU64,
}

impl TestFilm {
    pub(crate) fn in_folder(dir: TempDir, bytes: &[u8]) -> Self {
        fs::write(dir.path().join("film"), bytes).unwrap();
        let state = State::open(Some(dir.path())).unwrap();
        let mounts = Mounts::new(Clock::start());
        Self { dir, state, mounts, stop: Stop::default(), read_bytes: 0.into() }
    }

    pub(crate) fn indexer(&self, effort: Effort) -> Indexer<'_> {
        let Self { state, mounts, stop, read_bytes, .. } = self;
        Indexer { state, mounts, effort, stop, read_bytes }
    }

    /// A film of `SIZE` bytes that are all 1.
    fn new() -> Self {
        let film = Self::in_folder(tempfile::tempdir().unwrap(), &[1; SIZE]);
        film.set_date(0);
        film
    }

    fn indexed() -> (Self, Index) {
        let film = Self::new();
        let (index, _) = film.index(Effort::Full).unwrap();
        (film, index)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.dir.path().join("film")
    }

    fn set_date(&self, second: u64) {
        let file = fs::File::options().write(true).open(self.path()).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(second)).unwrap();
    }

    /// The film's index, and how many bytes were read to make it.
    fn index(&self, effort: Effort) -> anyhow::Result<(Index, u64)> {
        let file = &Candidate::at(self.path())?;
        let material = Material::Film { file, bitrate: BITRATE, salt: "" };
        let (index, _) = self.indexer(effort).index(material)?;
        Ok((index, self.read_bytes.swap(0, Ordering::Relaxed)))
    }
}

fn read(index: &Index, frame: u32) -> Option<u8> {
    let mut byte = [0];
    index.read(FrameIndex(frame), 1000, &mut byte).ok().map(|()| byte[0])
}

#[test]
fn an_index_is_made_once_and_remade_when_the_file_or_the_cache_changes() {
    let film = TestFilm::new();
    assert!(film.index(Effort::Cached).unwrap_err().is::<NotIndexed>());
    let (first, read) = film.index(Effort::Full).unwrap();
    assert_eq!(read, SIZE as u64);
    let (again, read) = film.index(Effort::Full).unwrap();
    assert_eq!((again.head.id, read), (first.head.id, 0));

    fs::write(&first.cache.path, b"FZIX\x01 and then nothing").unwrap();
    assert!(first.timeline().is_err() && first.fault() == Some(IndexFault::LostState));
    let (rebuilt, read) = film.index(Effort::Full).unwrap();
    assert_eq!((rebuilt.head.id, read), (first.head.id, SIZE as u64));

    fs::write(film.path(), [2; SIZE + 1]).unwrap();
    assert_ne!(film.index(Effort::Full).unwrap().0.head.id, first.head.id);
}

#[test]
fn a_touched_file_is_only_sampled_and_one_with_other_bytes_fails_that() {
    let (film, first) = TestFilm::indexed();
    film.set_date(1);
    let (touched, read) = film.index(Effort::Cached).unwrap();
    assert_eq!((touched.head.id, touched.is_outdated(), read), (first.head.id, true, 0));
    fs::write(film.path(), vec![2; SIZE]).unwrap();
    assert!(film.index(Effort::Cached).unwrap_err().is::<NotIndexed>());
}

#[test]
fn a_film_that_has_moved_is_only_sampled() {
    let (film, first) = TestFilm::indexed();
    let moved = film.dir.path().join("moved");
    fs::rename(film.path(), &moved).unwrap();
    let indexer = film.indexer(Effort::Cached);
    indexer.copy_index(&film.path(), &moved, BITRATE).unwrap();
    let file = &Candidate::at(moved).unwrap();
    let (index, _) = indexer.index(Material::Film { file, bitrate: BITRATE, salt: "" }).unwrap();
    assert_eq!((index.head.id, read(&index, 1)), (first.head.id, Some(1)));
}

#[test]
fn an_open_file_gives_its_own_bytes_or_none_whatever_is_done_to_it() {
    let after = |change: &dyn Fn(&TestFilm)| {
        let (film, index) = TestFilm::indexed();
        assert_eq!(read(&index, 0), Some(1));
        change(&film);
        (read(&index, 1), index.fault())
    };
    let rename = |film: &TestFilm| fs::rename(film.path(), film.dir.path().join("b")).unwrap();
    let (intact, spoilt) = ((Some(1), None), (None, Some(IndexFault::Overwritten)));
    assert_eq!(after(&|film| fs::remove_file(film.path()).unwrap()), intact);
    assert_eq!(after(&rename), intact);
    assert_eq!(after(&|film| fs::write(film.path(), vec![1; SIZE * 2]).unwrap()), intact);
    assert_eq!(after(&|film| fs::write(film.path(), b"short").unwrap()), spoilt);
    // An overwrite that keeps the size and date shows only in the change time, which a rename alters too.
    let disguise = |film: &TestFilm| {
        let before = Candidate::at(film.path()).unwrap().stamp;
        while Candidate::at(film.path()).unwrap().stamp == before {
            fs::write(film.path(), vec![2; SIZE]).unwrap();
            film.set_date(0);
        }
        rename(film);
    };
    assert_eq!(after(&disguise), spoilt);
}

#[test]
fn seals_that_change_while_a_title_is_closed_are_not_served() {
    let (_film, index) = TestFilm::indexed();
    let longer = [fs::read(&index.cache.path).unwrap(), vec![0]].concat();
    fs::write(&index.cache.path, longer).unwrap();
    assert_eq!((read(&index, 0), index.fault()), (None, Some(IndexFault::LostState)));
}

#[test]
fn viewers_keep_the_old_file_when_a_new_one_differs_only_where_it_is_not_sampled() {
    let (film, index) = TestFilm::indexed();
    assert_eq!(read(&index, 0), Some(1));
    let mut edited = vec![1; SIZE];
    edited[index.head.layout.frame_bytes()..][..2000].fill(2);
    fs::write(film.dir.path().join("new"), edited).unwrap();
    fs::rename(film.dir.path().join("new"), film.path()).unwrap();
    index.adopt(film.index(Effort::Cached).unwrap().0);
    assert_eq!((read(&index, 1), index.is_outdated()), (Some(1), true));
}

#[test]
fn an_idle_title_holds_no_file_open() {
    let (film, index) = TestFilm::indexed();
    assert_eq!(read(&index, 0), Some(1));
    fs::remove_file(film.path()).unwrap();
    index.close_if_idle();
    assert_eq!(read(&index, 0), Some(1));
    index.close_if_idle();
    index.close_if_idle();
    assert_eq!((read(&index, 0), index.fault()), (None, None));
}

#[test]
fn a_copy_of_a_key_is_not_indexed() {
    let film = TestFilm::new();
    fs::copy(film.dir.path().join("key"), film.path()).unwrap();
    assert!(film.index(Effort::Full).unwrap_err().to_string().contains("key"));
}
