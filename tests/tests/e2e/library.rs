//! Folders as operators really keep them.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{Process, Stage, noise};

use crate::assert_same;

pub(crate) fn names(stage: &Stage, host: usize, args: &str) -> Vec<String> {
    let list = stage.receive(host, &format!("list --json {args}")).finish().json();
    list.as_array()
        .unwrap()
        .iter()
        .map(|title| title["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn what_is_no_film_gets_one_line_and_the_rest_go_on_air() {
    let stage = Stage::loopback();
    let film = stage.add("film.TXT", clip(2));
    let junk = [
        ("notes", b"Buy milk.\n".to_vec()),
        ("empty.mp4", Vec::new()),
        ("broken.mp4", film[..300].to_vec()),
    ];
    junk.iter().for_each(|(name, bytes)| _ = stage.add(name, bytes.clone()));
    let unremarked = ["poster.jpg", "about.txt", ".hidden.mp4", "#recycle/old.mp4", "drafts/a.mp4"];
    unremarked[..2].iter().for_each(|name| _ = stage.add(name, b"Buy milk.\n".to_vec()));
    unremarked[2..].iter().for_each(|name| _ = stage.add(name, clip(1)));
    let sender = stage.broadcast("--wait 1s --exclude drafts");
    assert_eq!(names(&stage, 0, ""), ["film.TXT"]);
    assert!(unremarked.iter().all(|name| !sender.log().contains(name)), "{}", sender.log());
    for (name, _) in junk {
        assert_eq!(sender.log().lines().filter(|line| line.contains(name)).count(), 1, "{name}");
    }
}

#[test]
fn the_state_the_secret_and_the_config_are_not_offered_from_inside_the_library() {
    let stage = Stage::loopback();
    stage.add("film", noise(1000, 1));
    stage.add("sender.toml", b"bitrate = '1M'".to_vec());
    stage.tool(0, "keygen --secret library/s").finish().output();
    let args = "--state-dir library/state --secret library/s --config library/sender.toml";
    drop(stage.broadcast(args));
    std::fs::copy(stage.path("library/state/key"), stage.path("library/backup")).unwrap();
    let sender = stage.broadcast(args);
    assert_eq!(names(&stage, 0, "--secret library/s"), ["film"]);
    let log = sender.log();
    let skipped: Vec<_> = log.lines().filter(|line| line.contains("skipping")).collect();
    assert!(skipped.len() == 1 && skipped[0].contains("backup: it is a sender's key"), "{log}");
}

#[test]
fn an_empty_mount_point_and_a_pattern_that_matches_nothing_are_named() {
    let stage = Stage::loopback();
    stage.add("film", noise(1000, 1));
    fs::create_dir(stage.path("share")).unwrap();
    let args = "share --bitrate 1M --exclude darfts";
    assert!(stage.broadcast(args).log().contains("share has no films"));
    let check = stage.sender_command(0, &format!("library {args} --check"));
    Process::spawn(check).finish().failed(0, &["share has no films", "\"darfts\" matches nothing"]);
}

#[test]
fn a_copy_in_progress_goes_on_air_once_it_settles() {
    let stage = Stage::loopback();
    let mut film = stage.add("copy", noise(1000, 1));
    let (mut file, done) = (
        OpenOptions::new().append(true).open(stage.path("library/copy")).unwrap(),
        AtomicBool::new(false),
    );
    let mut sender = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                file.write_all(b"more").unwrap();
                film.extend(b"more");
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        let sender = stage.broadcast("--wait 1s --bitrate 1M");
        done.store(true, Ordering::Relaxed);
        sender
    });
    sender.wait_for("still being written");
    sender.wait_for("copy is on air");
    assert_same(&stage.receive(0, "play copy -o -").finish().output(), &film);
}

#[cfg(unix)]
#[test]
fn odd_names_work_and_cannot_drive_a_terminal() {
    let stage = Stage::loopback();
    let odd = "é #1 100% \"q\" <b>\n\x1b[2J.mp4";
    let film = stage.add(odd, clip(1));
    stage.add("same bytes.mp4", film.clone());
    let _sender = stage.broadcast("--wait 1s");
    assert_eq!(names(&stage, 0, ""), ["same bytes.mp4", odd]);
    let table = String::from_utf8(stage.receive(0, "list").finish().output()).unwrap();
    assert!(table.contains(r#"é #1 100% "q" <b>\n\u{1b}[2J.mp4"#), "{table}");
    assert_same(&stage.receive(0, "play É+#1 -o -").finish().output(), &film);
}

#[cfg(unix)]
#[test]
fn a_check_refuses_a_library_that_is_past_the_limit_before_it_reads_a_film() {
    let stage = Stage::loopback();
    (0..1000).for_each(|number| _ = stage.add(&format!("0/{number}"), Vec::new()));
    for number in 1..=200 {
        std::os::unix::fs::symlink("0", stage.path(&format!("library/{number}"))).unwrap();
    }
    let check = Process::spawn(stage.sender_command(0, "library --check")).finish();
    check.failed(1, &["201000 titles", "200000 at most", "--exclude"]);
}
