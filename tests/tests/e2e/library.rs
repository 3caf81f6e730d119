//! Library folders as operators really keep them: with junk, secrets, odd names and copies in progress.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fuzzycast::clip;
use fuzzycast_tests::{TestBed, assert_same, noise};

#[test]
fn each_file_that_is_no_film_gets_one_log_line_and_the_rest_are_offered() {
    let (bed, film) = TestBed::loopback().with_title("film.TXT", clip(2));
    let junk = [
        ("notes", b"Buy milk.\n".to_vec()),
        ("empty.mp4", Vec::new()),
        ("broken.mp4", film[..300].to_vec()),
    ];
    for (name, bytes) in &junk {
        bed.add(name, bytes.clone());
    }
    // These are skipped without a message, for their extension, their folder or `--exclude`.
    let unremarked = ["poster.jpg", "about.txt", ".hidden.mp4", "#recycle/old.mp4", "drafts/a.mp4"];
    for name in unremarked {
        bed.add(name, if name.ends_with(".mp4") { clip(1) } else { b"Buy milk.\n".to_vec() });
    }
    let sender = bed.broadcast("--wait 1s --exclude drafts");
    assert_eq!(bed.title_names(0, ""), ["film.TXT"]);
    assert!(unremarked.iter().all(|name| !sender.log().contains(name)), "{}", sender.log());
    for (name, _) in junk {
        assert_eq!(sender.log().lines().filter(|line| line.contains(name)).count(), 1, "{name}");
    }
}

#[test]
fn the_state_the_secret_and_the_config_are_not_offered_from_inside_the_library() {
    let (bed, _) = TestBed::loopback().with_film(1000);
    bed.add("sender.toml", b"bitrate = '1M'".to_vec());
    bed.make_secret("library/s");
    let args = "--state-dir library/state --secret library/s --config library/sender.toml";
    drop(bed.broadcast(args));
    fs::copy(bed.path("library/state/key"), bed.path("library/backup")).unwrap();
    let sender = bed.broadcast(args);
    assert_eq!(bed.title_names(0, "--secret library/s"), ["film"]);
    let log = sender.log();
    let skipped: Vec<_> = log.lines().filter(|line| line.contains("skipping")).collect();
    assert!(skipped.len() == 1 && skipped[0].contains("backup: it is a sender's key"), "{log}");
}

#[test]
fn an_empty_mount_point_and_a_pattern_that_matches_nothing_are_named() {
    let (bed, _) = TestBed::loopback().with_film(1000);
    fs::create_dir(bed.path("share")).unwrap();
    let args = "share --bitrate 1M --exclude darfts";
    assert!(bed.broadcast(args).log().contains("share has no films"));
    let check = bed.spawn_sender(&format!("library {args} --check")).finish();
    check.assert_exit(0, &["share has no films", "\"darfts\" matches nothing"]);
}

#[test]
fn a_copy_in_progress_is_offered_once_it_settles() {
    let (bed, mut film) = TestBed::loopback().with_title("copy", noise(1000, 1));
    let mut file = OpenOptions::new().append(true).open(bed.path("library/copy")).unwrap();
    let done = AtomicBool::new(false);
    let mut sender = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                file.write_all(b"more").unwrap();
                film.extend(b"more");
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        let sender = bed.broadcast("--wait 1s --bitrate 1M");
        done.store(true, Ordering::Relaxed);
        sender
    });
    sender.wait_for("still being written");
    sender.wait_for("copy is on air");
    assert_same(&bed.receive(0, "play copy -o -").output(), &film);
}

#[test]
fn odd_names_work_and_cannot_drive_a_terminal() {
    let bed = TestBed::loopback();
    let odd = "é #1 100% \"q\" <b>\n\x1b[2J.mp4";
    let film = bed.add(odd, clip(1));
    bed.add("same bytes.mp4", film.clone());
    let _sender = bed.broadcast("--wait 1s");
    assert_eq!(bed.title_names(0, ""), ["same bytes.mp4", odd]);
    let table = bed.receive(0, "list").text();
    assert!(table.contains(r#"é #1 100% "q" <b>\n\u{1b}[2J.mp4"#), "{table}");
    assert_same(&bed.receive(0, "play É+#1 -o -").output(), &film);
}

#[test]
fn a_check_refuses_a_library_that_is_past_the_limit_before_it_reads_a_film() {
    let bed = TestBed::loopback();
    // One folder of 1,000 files, and 200 links to that folder.
    for number in 0..1000 {
        bed.add(&format!("0/{number}"), Vec::new());
    }
    for number in 1..=200 {
        std::os::unix::fs::symlink("0", bed.path(&format!("library/{number}"))).unwrap();
    }
    let check = bed.spawn_sender("library --check").finish();
    check.assert_exit(1, &["201000 titles", "200000 at most", "--exclude"]);
}
