//! Files that are changed or deleted while they are being transmitted.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use fuzzycast_tests::{TestBed, assert_same, http, in_parallel, noise, wait_until};

use crate::fixtures::{FileChange, delete, overwrite, truncate};

/// Renames a new file over the old one, which readers that have the old one open do not notice.
fn replace(path: &Path) {
    let new = path.with_file_name(".new");
    fs::write(&new, noise(100_000, 99)).and_then(|()| fs::rename(new, path)).unwrap();
}

#[test]
fn viewers_finish_a_title_that_is_deleted_replaced_moved_or_touched() {
    let changes: [(_, FileChange); 4] = [
        ("gone", delete),
        ("swapped", replace),
        ("moved", |path| fs::rename(path, path.with_file_name("elsewhere")).unwrap()),
        ("touched", |path| File::open(path).unwrap().set_modified(UNIX_EPOCH).unwrap()),
    ];
    // Without the cap, unicast would bring each title before its file had changed.
    let options = [("--http off", "--secret s"), ("", ""), ("--scheme unicast --max-rate 2M", "")];
    in_parallel(options, |(scheme, viewing)| {
        let bed = TestBed::loopback();
        bed.make_secret("s");
        let films = [0, 1, 2, 3].map(|n| bed.add(changes[n].0, noise(400_000, n as u64)));
        let mut sender = bed.broadcast(&format!("{scheme} {viewing} --wait 1s --bitrate 200k"));
        let play = |name| bed.receive(0, &format!("play {name} -o {name} {viewing}"));
        let viewers = changes.map(|(name, _)| play(name));
        for (name, change) in changes {
            bed.wait_for_part(name, 1);
            change(&bed.path("library").join(name));
        }
        for name in ["swapped", "elsewhere"] {
            sender.wait_for(&format!("{name} is on air"));
        }
        let offered = ["elsewhere", "swapped", "touched"];
        wait_until("the new catalogue", || bed.title_names(0, viewing) == offered);
        let successor = bed.receive(0, &format!("play swapped -o new {viewing}"));
        assert_same(&bed.written(successor, "new"), &noise(100_000, 99));
        for (((name, _), viewer), film) in changes.into_iter().zip(viewers).zip(films) {
            assert_same(&bed.written(viewer, name), &film);
        }
        assert!(!sender.log().contains("touched"), "it was never withdrawn");
    });
}

#[test]
fn titles_stay_on_offer_through_chmod_touch_and_new_links_while_a_huge_file_is_indexed() {
    let (bed, film) = TestBed::loopback().with_film(1_200_000);
    drop(bed.broadcast("--bitrate 1M"));
    // This takes minutes to index.
    bed.add_sparse("huge", &[], 900 << 30);
    bed.write("c.toml", "[title.huge]\nbitrate = '1G'");
    let mut sender = bed.spawn_sender("library --bitrate 1M --config c.toml");
    sender.wait_for("its status at");
    let viewer = bed.receive(0, "play film -o out");
    bed.wait_for_part("out", 1);

    let path = bed.path("library/film");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    File::open(&path).unwrap().set_modified(UNIX_EPOCH).unwrap();
    fs::hard_link(&path, bed.path("link")).unwrap();
    bed.add("small", noise(1000, 2));
    wait_until("the small file", || {
        let names = bed.title_names(0, "");
        assert_eq!(names[0], "film");
        names == ["film", "small"]
    });
    delete(&bed.path("library/small"));
    sender.wait_for("small is withdrawn");
    assert_same(&bed.written(viewer, "out"), &film);
    let page = |path| bed.sender_get(path).text();
    assert_eq!(page("/health").trim(), "ok");
    assert!(page("/status.json").contains(r#""indexing":{"files":"#));
    assert!(http::metric(&page("/metrics"), "fuzzycast_sender_indexing_bytes") > 0.0);
    assert!(!sender.log().contains("film"), "{}", sender.log());
}

#[test]
fn a_copy_of_a_film_takes_its_place_when_the_film_is_deleted() {
    for (gone, kept) in [("a", "b"), ("b", "a")] {
        let bed = TestBed::loopback();
        let [film, _] = [gone, kept].map(|name| bed.add(name, noise(50_000, 1)));
        let mut sender = bed.broadcast("--bitrate 1M");
        delete(&bed.path("library").join(gone));
        sender.wait_for(&format!("{gone} is withdrawn"));
        wait_until("the copy alone", || bed.title_names(0, "") == [kept]);
        assert_same(&bed.receive(0, &format!("play {kept} -o -")).output(), &film);
    }
}

#[test]
fn a_player_keeps_the_version_that_it_began_with() {
    let (bed, old) = TestBed::loopback().with_film(200_000);
    let mut sender = bed.broadcast("--bitrate 1M");
    let (_gateway, address) = bed.gateway(0, "");
    let get = |address: &str, range| http::request(address, "GET /titles/film", &[range]).bytes();
    assert_same(&get(&address, "Range: bytes=0-999"), &old[..1000]);
    replace(&bed.path("library/film"));
    sender.wait_for("film is on air");
    let lists_new_size = || http::get(&address, "/titles.json").text().contains("100000");
    wait_until("the gateway to list the new version", lists_new_size);
    assert_same(&get(&address, "Range: bytes=1000-"), &old[1000..]);
    let (_other, address) = bed.gateway(0, "");
    assert_same(&get(&address, "Range: bytes=0-"), &noise(100_000, 99));
}

#[test]
fn a_title_that_is_overwritten_while_it_is_transmitted_is_withdrawn_and_the_others_go_on() {
    let changes: [(_, FileChange); 2] = [("cut", truncate), ("rewritten", overwrite)];
    let options = [("--http off", ""), ("--http off", "--secret s"), ("", "")];
    in_parallel(options, |(scheme, viewing)| {
        let bed = TestBed::loopback();
        bed.make_secret("s");
        let film = bed.add("other", noise(200_000, 9));
        for (seed, (name, _)) in (0..).zip(changes) {
            bed.add(name, noise(2_000_000, seed));
        }
        let mut sender = bed.broadcast(&format!("{scheme} {viewing} --wait 1s --bitrate 200k"));
        let play = |name| bed.receive(0, &format!("play {name} -o {name} {viewing}"));
        let viewers = changes.map(|(name, _)| play(name));
        let bystander = play("other");
        for (name, change) in changes {
            bed.wait_for_part(name, 1);
            change(&bed.path("library").join(name));
        }
        for ((name, _), viewer) in changes.into_iter().zip(viewers) {
            viewer.finish().assert_exit(1, &[&format!("withdrawn {name}")]);
            sender.wait_for(&format!("{name} is off the air"));
            assert!(!bed.path(name).exists());
        }
        assert_same(&bed.written(bystander, "other"), &film);
    });
}
