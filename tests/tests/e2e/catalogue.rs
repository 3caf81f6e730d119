//! Large catalogues: libraries with too many titles to announce quickly, or to read again at each start.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use fuzzycast_tests::{TestBed, assert_same, eventually, http, noise, wait_until};
use serde_json::Value;

use crate::fixtures::{add_lectures, broadcast_lectures, state_file};

#[test]
fn more_titles_than_can_be_announced_are_listed_and_playing_one_fetches_little_of_the_list() {
    let bed = TestBed::loopback();
    let films = add_lectures(&bed, 8100);
    let live = bed.add("always", noise(20_000, 9999));
    bed.write("config", "bitrate = '1M'\n[title.always]\nscheme = 'fuzzycast'\nwait = '1s'\n");
    let _sender = broadcast_lectures(bed.sender_command(0, "library --config config"));

    let fetched =
        || http::metric(&bed.sender_get("/metrics").text(), "fuzzycast_sender_unicast_bytes_total");
    assert_same(&bed.receive(0, "play course80/8099.bin -o -").output(), &films[8099]);
    let for_one = fetched();
    assert_eq!(bed.title_names(0, "").len(), 8101);
    assert!(for_one * 10.0 < fetched(), "{for_one} of {}", fetched());
    let asking = format!("--no-unicast {}", bed.sender_option());
    assert_eq!(bed.title_names(0, &asking).len(), 8101);
    assert_same(&bed.receive(0, "play 7777.B -o -").output(), &films[7777]);

    // Without unicast, `list` shows the always-on titles at once, and warns that there are others.
    let list = bed.receive(0, "list --no-unicast").finish();
    assert!(list.log.contains("this list is partial"), "{}", list.log);
    assert!(String::from_utf8(list.output()).unwrap().contains("always"));
    assert_same(&bed.receive(0, "play always -o - --no-unicast").output(), &live);
    let listener = bed.receive(0, "play course80/8099.bin -o - --no-unicast").finish();
    listener.assert_exit(1, &["unicast"]);

    // The status page counts all titles, but lists only those in use.
    let status = eventually("the status to count them", || {
        let status: Value = serde_json::from_str(&bed.sender_get("/status.json").text()).ok()?;
        (status["title_count"] == 8101).then_some(status)
    });
    assert!((1..10).contains(&status["titles"].as_array().unwrap().len()));
}

#[test]
fn a_gateway_follows_a_large_library_and_a_viewer_follows_a_title_into_another_shard() {
    let bed = TestBed::loopback();
    bed.make_secret("s");
    add_lectures(&bed, 600);
    let film = bed.add("film.bin", noise(1_200_000, 9999));
    bed.add("film.en.srt", b"1\n00:00:01,000 --> 00:00:02,000\nHello\n".to_vec());
    let mut sender = broadcast_lectures(bed.sender_command(0, "library --bitrate 1M --secret s"));
    let (_gateway, gateway) = bed.gateway(0, "--secret s");
    let titles = || http::get(&gateway, "/titles.json").json().as_array().unwrap().clone();
    let listed = titles();
    assert_eq!((listed.len(), &listed[600]["subtitles"][0]["label"]), (601, &"en".into()));

    let viewer = bed.receive(0, "play film.bin -o film --secret s");
    bed.wait_for_part("film", 1);
    fs::rename(bed.path("library/film.bin"), bed.path("library/moved.bin")).unwrap();
    fs::remove_file(bed.path("library/course0/0.bin")).unwrap();
    sender.wait_for("moved.bin is on air");
    wait_until("the gateway to follow", || {
        let titles = titles();
        titles.len() == 600 && titles[599]["name"] == "moved.bin"
    });
    assert_eq!(http::get(&gateway, "/titles/course0/0.bin").status, 404);
    assert_same(&bed.written(viewer, "film"), &film);
}

#[test]
fn a_restart_from_summaries_notices_what_has_changed_meanwhile() {
    let bed = TestBed::loopback();
    let kept = bed.add("kept", noise(300_000, 1));
    bed.add("swapped", noise(300_000, 2));
    bed.add("lost", noise(300_000, 3));
    let play = |name| bed.receive(0, &format!("play {name} -o -")).finish();
    let sender = bed.broadcast("--bitrate 100M");
    state_file(&bed, "summaries");
    drop(sender);

    // The new file has the old size and modification time, so only a sample of its frames shows the change.
    let path = bed.path("library/swapped");
    let date = path.metadata().unwrap().modified().unwrap();
    let swapped = bed.add("swapped", noise(300_000, 99));
    fs::File::open(&path).unwrap().set_modified(date).unwrap();
    fs::remove_file(bed.path("library/lost")).unwrap();
    fs::set_permissions(bed.path("library/kept"), fs::Permissions::from_mode(0o444)).unwrap();
    let sender = bed.broadcast("--bitrate 100M");
    let names = eventually("both", || Some(bed.title_names(0, "")).filter(|it| it.len() == 2));
    assert_eq!(names, ["kept", "swapped"]);
    assert_same(&play("kept").output(), &kept);
    let viewer =
        eventually("the new film", || Some(play("swapped")).filter(|it| it.code == Some(0)));
    assert_same(&viewer.output(), &swapped);
    drop(sender);

    // A title whose summary is there but whose index is missing must be indexed again.
    for index in bed.path("state0/fuzzycast/index").read_dir().unwrap() {
        fs::remove_file(index.unwrap().path()).unwrap();
    }
    let _sender = bed.broadcast("--bitrate 100M");
    assert_same(&play("kept").output(), &kept);
}
