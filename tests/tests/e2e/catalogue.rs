//! Libraries too large to announce in a moment, or to read at each start.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use fuzzycast_tests::{Process, Reply, Stage, eventually, metric, noise};
use serde_json::Value;

use crate::assert_same;
use crate::library::names;

/// Adds `course0/0.bin` and so on, a hundred to a course, and returns their bytes.
pub(crate) fn add_lectures(stage: &Stage, count: u64) -> Vec<Vec<u8>> {
    (0..count).map(|n| stage.add(&format!("course{}/{n}.bin", n / 100), noise(500, n))).collect()
}

/// Starts a sender with no `ffprobe` on its `PATH`. That would take a tenth of a second over each lecture.
pub(crate) fn broadcast_lectures(mut command: Command) -> Process {
    command.env("PATH", "");
    let mut sender = Process::spawn(command);
    sender.wait_for(" on air on ");
    sender
}

fn get(address: &str, path: &str) -> Reply {
    Reply::to(address, &format!("GET {path}"), &[])
}

fn sender_metric(stage: &Stage, name: &str) -> f64 {
    metric(&get(&stage.address(), "/metrics").text(), &format!("fuzzycast_sender_{name}"))
}

#[test]
fn more_titles_than_can_be_announced_are_listed_and_one_is_found_for_a_sliver_of_the_list() {
    let stage = Stage::loopback();
    let films = add_lectures(&stage, 8100);
    let live = stage.add("always", noise(20_000, 9999));
    let config = "bitrate = '1M'\n[title.always]\nscheme = 'fuzzycast'\nwait = '1s'\n";
    fs::write(stage.path("config"), config).unwrap();
    let _sender = broadcast_lectures(stage.sender_command(0, "library --config config"));

    let fetched = || sender_metric(&stage, "unicast_bytes_total");
    assert_same(&stage.receive(0, "play course80/8099.bin -o -").finish().output(), &films[8099]);
    let for_one = fetched();
    assert_eq!(names(&stage, 0, "").len(), 8101);
    assert!(for_one * 10.0 < fetched(), "{for_one} of {}", fetched());
    let asking = format!("--no-unicast --sender {}", stage.address());
    assert_eq!(names(&stage, 0, &asking).len(), 8101);
    assert_same(&stage.receive(0, "play 7777.B -o -").finish().output(), &films[7777]);

    // A listener hears at once of what it can play, and is told that there is more.
    let list = stage.receive(0, "list --no-unicast").finish();
    assert!(list.log.contains("this list is partial"), "{}", list.log);
    assert!(String::from_utf8(list.output()).unwrap().contains("always"));
    assert_same(&stage.receive(0, "play always -o - --no-unicast").finish().output(), &live);
    let unheard = stage.receive(0, "play course80/8099.bin -o - --no-unicast").finish();
    unheard.failed(1, &["unicast"]);

    // The status has only the titles in use.
    let status: Value = eventually("the status to count them", || {
        let status: Value =
            serde_json::from_str(&get(&stage.address(), "/status.json").text()).ok()?;
        (status["title_count"] == 8101).then_some(status)
    });
    assert!((1..10).contains(&status["titles"].as_array().unwrap().len()));
}

#[test]
fn a_gateway_follows_a_large_library_and_a_viewer_follows_a_title_into_another_shard() {
    let stage = Stage::loopback();
    stage.tool(0, "keygen --secret s").finish().output();
    add_lectures(&stage, 600);
    let film = stage.add("film.bin", noise(1_200_000, 9999));
    stage.add("film.en.srt", b"1\n00:00:01,000 --> 00:00:02,000\nHello\n".to_vec());
    let mut sender = broadcast_lectures(stage.sender_command(0, "library --bitrate 1M --secret s"));
    let (_gateway, gateway) = stage.gateway(0, "--secret s");
    let titles =
        || serde_json::from_str::<Vec<Value>>(&get(&gateway, "/titles.json").text()).unwrap();
    let listed = titles();
    assert_eq!((listed.len(), &listed[600]["subtitles"][0]["label"]), (601, &"en".into()));

    let viewer = stage.receive(0, "play film.bin -o film --secret s");
    stage.wait_for_part("film", 1);
    fs::rename(stage.path("library/film.bin"), stage.path("library/moved.bin")).unwrap();
    fs::remove_file(stage.path("library/course0/0.bin")).unwrap();
    sender.wait_for("moved.bin is on air");
    eventually("the gateway to follow", || {
        let titles = titles();
        (titles.len() == 600 && titles[599]["name"] == "moved.bin").then_some(())
    });
    assert_eq!(get(&gateway, "/titles/course0/0.bin").status, 404);
    assert_same(&stage.written(viewer, "film"), &film);
}

#[test]
fn a_restart_from_summaries_notices_what_has_changed_meanwhile() {
    let stage = Stage::loopback();
    let [kept, ..] = [("kept", 1), ("swapped", 2), ("lost", 3)]
        .map(|(name, seed)| stage.add(name, noise(300_000, seed)));
    let state = |folder: &str| {
        let entries =
            fs::read_dir(stage.path("state0/fuzzycast").join(folder)).into_iter().flatten();
        entries.map(|it| it.unwrap().path()).collect::<Vec<_>>()
    };
    let play = |name| stage.receive(0, &format!("play {name} -o -")).finish();
    let sender = stage.broadcast("--bitrate 100M");
    let is_saved = |path: &std::path::PathBuf| path.file_name().unwrap().len() == 32;
    eventually("the summaries", || state("summaries").into_iter().find(is_saved));
    drop(sender);

    // With its date put back, only a sample of its frames shows that it is another film.
    let path = stage.path("library/swapped");
    let date = path.metadata().unwrap().modified().unwrap();
    let swapped = stage.add("swapped", noise(300_000, 99));
    fs::File::open(&path).unwrap().set_modified(date).unwrap();
    fs::remove_file(stage.path("library/lost")).unwrap();
    fs::set_permissions(stage.path("library/kept"), fs::Permissions::from_mode(0o444)).unwrap();
    let sender = stage.broadcast("--bitrate 100M");
    assert_eq!(
        eventually("both", || Some(names(&stage, 0, "")).filter(|it| it.len() == 2)),
        ["kept", "swapped"]
    );
    assert_same(&play("kept").output(), &kept);
    assert_same(
        &eventually("the new film", || Some(play("swapped")).filter(|it| it.code == Some(0)))
            .output(),
        &swapped,
    );
    drop(sender);

    // A summary is no good without its index.
    for index in state("index") {
        fs::remove_file(index).unwrap();
    }
    let _sender = stage.broadcast("--bitrate 100M");
    assert_same(&play("kept").output(), &kept);
}
