//! Tests that the files in `golden/`, which the first release stored, still read as they did. A later release adds
//! files, and changes none.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::story::Snoop;
use fuzzycast_common::title::SEAL_BYTES;
use fuzzycast_common::units::{BitRate, Share};

use crate::calendar::LastSent;
use crate::config::Config;
use crate::library::{Candidate, Effort, Index, Material, Parity, StoryFile, TestFilm};
use crate::scheme::{PlanOptions, TitlePlan};
use crate::state::{CacheFile, Summaries, journal};

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("golden").join(name)
}

/// A state folder with the golden key, and a film of two frames in it.
fn film() -> TestFilm {
    let dir = tempfile::tempdir().unwrap();
    fs::copy(golden("key"), dir.path().join("key")).unwrap();
    TestFilm::in_folder(dir, &(0..3000).map(|at| (at % 251) as u8).collect::<Vec<_>>())
}

#[test]
fn the_key_and_the_run() {
    let TestFilm { dir, state, .. } = &film();
    let key = "ea4a6c63e29c520abef5507b132ec5f9954776aebebe7b92421eea691446d22c";
    assert_eq!(state.key().public().to_string(), key);
    // Every file in the folder is named this way.
    let path = state.path("run", &[b"a", b"b"]);
    assert_eq!(path, dir.path().join("run").join("9d061f8c82195ae737ba3f4909394818"));
    fs::create_dir(dir.path().join("run")).unwrap();
    fs::copy(golden("run"), state.path("run", &[])).unwrap();
    assert_eq!(state.next_run(), (1 << 62) + 1);
}

#[test]
fn the_index_and_the_parity() {
    let film = film();
    let indexer = film.indexer(Effort::Full);
    let file = &Candidate::at(film.path()).unwrap();
    let material = Material::Film { file, bitrate: Some(BitRate::from_bps(120e3)), salt: "" };
    let (fresh, timeline) = indexer.index(material).unwrap();
    let cache = CacheFile { path: golden("index"), format: Index::FORMAT };
    let key = film.state.key().public();
    let (old, old_timeline) = Index::load(&cache, file, key, &fresh.mount).unwrap();
    assert_eq!(old.head.id, fresh.head.id);
    assert_eq!(old.head.media_type, fresh.head.media_type);
    assert_eq!(old_timeline, timeline);
    for frame in timeline.layout().frames() {
        let (mut then, mut now) = ([0; SEAL_BYTES], [1; SEAL_BYTES]);
        old.read(frame, 0, &mut then).and(fresh.read(frame, 0, &mut now)).unwrap();
        assert_eq!(then, now);
    }

    let options = PlanOptions::new(Scheme::Fuzzycast, Duration::from_secs(10));
    let options = PlanOptions { loss: Some(Share::percent(1)), layers: 1, ..options };
    let plan = TitlePlan::for_title(timeline, &options).unwrap();
    let file = Parity::prepare(&indexer, &fresh, &plan.fec).unwrap().unwrap();
    assert!(fs::read(&file.path).unwrap() == fs::read(golden("parity")).unwrap());
}

#[test]
fn the_calendar() {
    let (history, date) = journal::parse(&fs::read(golden("calendar")).unwrap(), 2).unwrap();
    let last = |millis, ever| LastSent { ago: Duration::from_millis(millis), ever };
    assert_eq!(history, [last(4000, false), last(250, true)]);
    assert_eq!(date.as_secs(), 1_800_000_004);
}

#[test]
fn the_summaries() {
    let TestFilm { state, .. } = &film();
    let path = Summaries::load(state, 8700).cache.path;
    fs::create_dir(path.parent().unwrap()).unwrap();
    fs::copy(golden("summaries"), path).unwrap();
    assert_eq!(Summaries::load(state, 8700).get("film.mp4").unwrap(), "its summary");
}

#[test]
fn the_config() {
    let config = Config::from_args(["--config".into(), golden("sender.toml")]).unwrap();
    assert_eq!(config.options.paths, ["/srv/films".into(), golden("more")]);
    let summary = |name| {
        let options = config.for_title(&[name]).unwrap().scheme;
        (options.scheme(), options.wait.as_secs(), options.smooth_streams, options.concurrency)
    };
    assert_eq!(summary("a.mp4"), (Scheme::Merge, 20, true, None));
    assert_eq!(summary("lectures/a.mp4"), (Scheme::Opb, 20, false, Some(3)));
}

#[test]
fn a_story() {
    let story_file = StoryFile::read(&golden("film.story.toml")).unwrap();
    assert!(story_file.files().map(|(_, file, _)| file).eq(["intro.ts", "left.ts", "right.ts"]));
    let story = story_file.story([Duration::from_secs(1); 3].into_iter(), Snoop::Allnext).unwrap();
    let choices = story.portions()[0].next.iter().map(|it| (it.label.as_str(), it.share));
    assert!(choices.eq([("Turn left", 0.75), ("right", 0.25)]));
}
