//! Indexes, and what they read as their files change.

use std::sync::atomic::AtomicU64;
use std::time::{Duration, UNIX_EPOCH};

use fuzzycast_common::program::Stop;
use fuzzycast_common::title::FrameIndex;
use fuzzycast_common::units::{BitRate, Clock};
use tempfile::TempDir;

use super::*;
use crate::state::State;

const SIZE: usize = 1_000_000;

struct Bench {
    dir: TempDir,
    state: State,
}

impl Bench {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let bench = Self { state: State::open(Some(&dir.path().join("state"))).unwrap(), dir };
        write(bench.dir.path(), "film", &[1; SIZE]);
        bench.set_date(0);
        bench
    }

    fn path(&self) -> PathBuf {
        self.dir.path().join("film")
    }

    fn set_date(&self, second: u64) {
        let file = fs::File::options().write(true).open(self.path()).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(second)).unwrap();
    }

    /// With how many bytes it read to make it.
    fn index(&self, effort: Effort) -> anyhow::Result<(Index, u64)> {
        let (mounts, stop, read_bytes) =
            (Mounts::new(Clock::start()), Stop::default(), AtomicU64::new(0));
        let indexer = Indexer {
            state: &self.state,
            mounts: &mounts,
            effort,
            stop: &stop,
            read_bytes: &read_bytes,
        };
        let (index, _) =
            indexer.film(&Candidate::at(self.path())?, Some(BitRate::from_bps(1e6)), "")?;
        Ok((index, read_bytes.into_inner()))
    }
}

fn read(index: &Index, frame: u32) -> Option<u8> {
    let mut byte = [0];
    index.read(FrameIndex(frame), 1000, &mut byte).ok().map(|()| byte[0])
}

#[test]
fn an_index_is_made_once_and_remade_when_the_file_or_the_cache_changes() {
    let bench = Bench::new();
    assert!(bench.index(Effort::Cached).unwrap_err().is::<NotIndexed>());
    let (first, read) = bench.index(Effort::Full).unwrap();
    assert_eq!(read, SIZE as u64);
    let (again, read) = bench.index(Effort::Full).unwrap();
    assert_eq!((again.head.id, read), (first.head.id, 0));

    fs::write(first.cache.path(), b"FZIX\x01 and then nothing").unwrap();
    assert!(first.timeline().is_err() && first.fault() == Some(Fault::LostState));
    let (rebuilt, read) = bench.index(Effort::Full).unwrap();
    assert_eq!((rebuilt.head.id, read), (first.head.id, SIZE as u64));

    write(bench.dir.path(), "film", &[2; SIZE + 1]);
    assert_ne!(bench.index(Effort::Full).unwrap().0.head.id, first.head.id);
}

#[test]
fn a_touched_file_is_only_sampled_and_one_with_other_bytes_fails_that() {
    let bench = Bench::new();
    let (first, _) = bench.index(Effort::Full).unwrap();
    bench.set_date(1);
    let (touched, read) = bench.index(Effort::Cached).unwrap();
    assert_eq!((touched.head.id, touched.is_outdated(), read), (first.head.id, true, 0));
    fs::write(bench.path(), vec![2; SIZE]).unwrap();
    assert!(bench.index(Effort::Cached).unwrap_err().is::<NotIndexed>());
}

#[test]
fn a_film_that_has_moved_is_only_sampled() {
    let bench = Bench::new();
    let (first, _) = bench.index(Effort::Full).unwrap();
    let moved = bench.dir.path().join("moved");
    fs::rename(bench.path(), &moved).unwrap();
    let (mounts, stop) = (&Mounts::new(Clock::start()), &Stop::default());
    let (effort, read_bytes) = (Effort::Cached, &AtomicU64::new(0));
    let indexer = Indexer { state: &bench.state, mounts, effort, stop, read_bytes };
    let bitrate = Some(BitRate::from_bps(1e6));
    indexer.copy_index(&bench.path(), &moved, bitrate).unwrap();
    let (index, _) = indexer.film(&Candidate::at(moved).unwrap(), bitrate, "").unwrap();
    assert_eq!((index.head.id, read(&index, 1)), (first.head.id, Some(1)));
}

#[test]
fn an_open_file_gives_its_own_bytes_or_none_whatever_is_done_to_it() {
    let after = |change: &dyn Fn(&Bench)| {
        let bench = Bench::new();
        let (index, _) = bench.index(Effort::Full).unwrap();
        assert_eq!(read(&index, 0), Some(1));
        change(&bench);
        (read(&index, 1), index.fault())
    };
    let rename = |bench: &Bench| fs::rename(bench.path(), bench.dir.path().join("b")).unwrap();
    let (intact, spoilt) = ((Some(1), None), (None, Some(Fault::Overwritten)));
    assert_eq!(after(&|bench| fs::remove_file(bench.path()).unwrap()), intact);
    assert_eq!(after(&rename), intact);
    assert_eq!(after(&|bench| fs::write(bench.path(), vec![1; SIZE * 2]).unwrap()), intact);
    assert_eq!(after(&|bench| fs::write(bench.path(), b"short").unwrap()), spoilt);
    // With its size and date kept, only its change time tells, and a new name changes that too.
    let disguise = |bench: &Bench| {
        let before = Candidate::at(bench.path()).unwrap().stamp;
        while Candidate::at(bench.path()).unwrap().stamp == before {
            fs::write(bench.path(), vec![2; SIZE]).unwrap();
            bench.set_date(0);
        }
        rename(bench);
    };
    assert_eq!(after(&disguise), spoilt);
}

#[test]
fn seals_that_change_while_a_title_is_closed_are_not_served() {
    let bench = Bench::new();
    let (index, _) = bench.index(Effort::Full).unwrap();
    let longer = [fs::read(index.cache.path()).unwrap(), vec![0]].concat();
    fs::write(index.cache.path(), longer).unwrap();
    assert_eq!((read(&index, 0), index.fault()), (None, Some(Fault::LostState)));
}

#[test]
fn viewers_keep_the_old_file_when_a_new_one_differs_only_where_it_is_not_sampled() {
    let bench = Bench::new();
    let (index, _) = bench.index(Effort::Full).unwrap();
    assert_eq!(read(&index, 0), Some(1));
    let mut edited = vec![1; SIZE];
    edited[index.head.layout.frame_bytes()..][..2000].fill(2);
    write(bench.dir.path(), "new", &edited);
    fs::rename(bench.dir.path().join("new"), bench.path()).unwrap();
    index.adopt(bench.index(Effort::Cached).unwrap().0);
    assert_eq!((read(&index, 1), index.is_outdated()), (Some(1), true));
}

#[test]
fn an_idle_title_holds_no_file_open() {
    let bench = Bench::new();
    let (index, _) = bench.index(Effort::Full).unwrap();
    assert_eq!(read(&index, 0), Some(1));
    fs::remove_file(bench.path()).unwrap();
    index.close_if_idle();
    assert_eq!(read(&index, 0), Some(1));
    index.close_if_idle();
    index.close_if_idle();
    assert_eq!((read(&index, 0), index.fault()), (None, None));
}

#[test]
fn a_copy_of_a_key_is_not_indexed() {
    let bench = Bench::new();
    fs::copy(bench.dir.path().join("state/key"), bench.path()).unwrap();
    assert!(bench.index(Effort::Full).unwrap_err().to_string().contains("key"));
}
