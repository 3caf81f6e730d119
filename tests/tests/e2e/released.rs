//! Compatibility of today's programs with those of each release in `.ci/releases`, which `.ci/released` builds.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, SystemTime};

use fuzzycast::clip;
use fuzzycast_common::units::{Clock, Moment};
use fuzzycast_tests::{Process, TestBed, assert_same, binary, http, noise, with_program};

use crate::fixtures::{add_lectures, broadcast_lectures};

/// Each scheme, and its viewer's options. Where the scheme allows it the viewer has no unicast, so that
/// fetches cannot hide a failure to understand the multicast packets.
const SCHEMES: [(&str, &str); 6] = [
    ("demand", ""),
    ("fuzzycast", "--no-unicast"),
    ("hybrid", ""),
    ("merge", ""),
    ("opb", "--no-unicast"),
    ("unicast", ""),
];
/// A report file for each viewer. There are four because `hybrid` multicasts nothing until it has three viewers.
const REPORTS: [&str; 4] = ["1.json", "2.json", "3.json", "4.json"];

/// A sender and a receiver that were built together.
struct Build {
    folder: PathBuf,
}

impl Build {
    fn today() -> Self {
        Self { folder: binary("fuzzycast-sender").parent().unwrap().to_owned() }
    }

    /// Every release, in the same profile as today's build.
    fn releases() -> Vec<Self> {
        let today = Self::today().folder;
        let (target, profile) = (today.parent().unwrap(), today.file_name().unwrap());
        let flag = if cfg!(debug_assertions) { "" } else { " --release" };
        let find = |commit: &str| {
            let folder = target.join("released").join(commit).join(profile);
            for program in ["fuzzycast-sender", "fuzzycast-receiver"] {
                let path = folder.join(program);
                assert!(path.is_file(), "{} is missing; run .ci/released{flag}", path.display());
            }
            Self { folder }
        };
        let releases: Vec<_> = include_str!("../../../.ci/releases").lines().map(find).collect();
        assert!(!releases.is_empty(), ".ci/releases lists no commit");
        releases
    }

    /// A copy of `model` that runs this build's program of the same name.
    fn command(&self, model: &Command) -> Command {
        with_program(self.folder.join(Path::new(model.get_program()).file_name().unwrap()), model)
    }

    fn broadcast(&self, bed: &TestBed, args: &str) -> Process {
        Process::start_sender(self.command(&bed.sender_command(0, &format!("library {args}"))))
    }

    fn receive(&self, bed: &TestBed, args: &str) -> Process {
        Process::spawn(self.command(&bed.receiver_command(0, args)))
    }
}

/// Plays a title under every scheme, without a secret and with one.
fn play_under_every_scheme(sender: &Build, receiver: &Build) {
    let play = |scheme: &str, viewing: &str| {
        let (bed, film) = TestBed::loopback().with_title("film.mp4", clip(6));
        bed.make_secret("s");
        for secret in ["", "--secret s"] {
            let _sender = sender.broadcast(&bed, &format!("--scheme {scheme} --wait 2s {secret}"));
            let viewers = REPORTS.map(|report| {
                let args = format!("play film -o - --wait 2s --report {report} {viewing} {secret}");
                receiver.receive(&bed, &args)
            });
            for viewer in viewers {
                assert_same(&viewer.output(), &film);
            }
            let total = |name| REPORTS.iter().map(|it| bed.counter(it, name)).sum::<u64>();
            assert_eq!(total("multicast_bytes") > 0, scheme != "unicast", "{secret}");
            assert_eq!((total("malformed_packets"), total("bad_signatures")), (0, 0), "{secret}");
        }
    };
    thread::scope(|scope| {
        for (scheme, viewing) in SCHEMES {
            // Name the thread after the scheme, so that a panic's message says which one failed.
            let thread = thread::Builder::new().name(scheme.into());
            thread.spawn_scoped(scope, move || play(scheme, viewing)).unwrap();
        }
    });
}

#[test]
#[ignore = "needs the programs that .ci/released builds"]
fn todays_receiver_plays_from_a_released_sender() {
    for release in Build::releases() {
        play_under_every_scheme(&release, &Build::today());
    }
}

#[test]
#[ignore = "needs the programs that .ci/released builds"]
fn a_released_receiver_plays_from_todays_sender() {
    for release in Build::releases() {
        play_under_every_scheme(&Build::today(), &release);
    }
}

/// When each of the sender's indexes was written.
fn index_dates(bed: &TestBed) -> BTreeMap<PathBuf, SystemTime> {
    let entries = bed.path("state0/fuzzycast/index").read_dir().unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.path(), entry.metadata().unwrap().modified().unwrap())).collect()
}

#[test]
#[ignore = "needs the programs that .ci/released builds"]
fn todays_sender_keeps_the_key_ids_and_indexes_of_a_released_one() {
    const ARGS: &str = "--scheme fuzzycast --wait 1s --bitrate 1M";
    for release in Build::releases() {
        let bed = TestBed::loopback();
        let film = bed.add("film.mp4", clip(2));
        bed.add("film.en.srt", b"1\n00:00:00,000 --> 00:00:01,000\nHello\n".to_vec());
        bed.add("noise", noise(200_000, 1));
        let identity = |title: &serde_json::Value| {
            [&title["name"], &title["key"], &title["id"], &title["subtitles"][0]["id"]]
                .map(|field| field.as_str().map(String::from))
        };
        let titles = || bed.list(0, "").iter().map(identity).collect::<Vec<_>>();

        let sender = release.broadcast(&bed, ARGS);
        let (released_titles, released_indexes) = (titles(), index_dates(&bed));
        assert_eq!((released_titles.len(), released_indexes.len()), (2, 3));
        sender.signal("TERM");
        sender.output();

        let sender = bed.broadcast(ARGS);
        assert_eq!(titles(), released_titles);
        assert_same(&bed.receive(0, "play film -o - --no-unicast").output(), &film);
        assert_eq!(index_dates(&bed), released_indexes);
        drop(sender);

        // Indexed afresh, the files must get the same play times, and so the same ids, as the release gave them.
        fs::remove_dir_all(bed.path("state0/fuzzycast/index")).unwrap();
        let _sender = bed.broadcast(ARGS);
        assert_eq!(titles(), released_titles);
    }
}

#[test]
#[ignore = "needs the programs that .ci/released builds"]
fn todays_programs_resume_a_download_that_released_ones_began() {
    const ARGS: &str = "--scheme fuzzycast --wait 1s --bitrate 4M";
    for release in Build::releases() {
        let (bed, film) = TestBed::loopback().with_film(5_000_000);
        let sender = release.broadcast(&bed, ARGS);
        let viewer = release.receive(&bed, "play film -o copy --no-unicast");
        bed.wait_for_part("copy", 600_000);
        drop((sender, viewer));
        assert!(fs::exists(bed.path("copy.part.json")).unwrap());

        let _sender = bed.broadcast(ARGS);
        let mut viewer = bed.receive(0, "play film -o copy");
        viewer.wait_for("resuming after");
        assert_same(&bed.written(viewer, "copy"), &film);
    }
}

/// A released sender knows nothing of a viewer's speed, so unicast has to make up the difference.
#[test]
#[ignore = "needs the programs that .ci/released builds"]
fn todays_gateway_outruns_play_from_a_released_sender() {
    // The title plays for 80 s. At twice that speed it takes under 40 s, and at the speed of play
    // over 70 s, so the limit tells them apart with room for a busy machine.
    const LIMIT: Duration = Duration::from_secs(65);
    for release in Build::releases() {
        let (bed, film) = TestBed::loopback().with_film(10_000_000);
        let _sender = release.broadcast(&bed, "--scheme demand --bitrate 1M");
        let (_gateway, address) = bed.gateway(0, "");
        let clock = Clock::start();
        assert_same(&http::get(&address, "/titles/film").bytes(), &film);
        let taken = clock.now() - Moment::ZERO;
        assert!(taken < LIMIT, "the title came at about the speed of play, in {taken:?}");
    }
}

#[test]
#[ignore = "needs the programs that .ci/released builds"]
fn a_thousand_titles_are_listed_and_played_between_releases() {
    for release in Build::releases() {
        let bed = TestBed::loopback();
        let today = Build::today();
        let films = add_lectures(&bed, 1000);
        for (sender, receiver) in [(&release, &today), (&today, &release)] {
            let command = sender.command(&bed.sender_command(0, "library --bitrate 1M"));
            let _sender = broadcast_lectures(command);
            let list = receiver.receive(&bed, "list --json").json();
            assert_eq!(list.as_array().unwrap().len(), films.len());
            let viewer = receiver.receive(&bed, "play course9/999.bin -o -");
            assert_same(&viewer.output(), &films[999]);
        }
    }
}
