//! Files that change or go while they are on the air.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::thread;
use std::time::UNIX_EPOCH;

use fuzzycast_tests::{Process, Reply, Stage, eventually, metric, noise};

use crate::assert_same;
use crate::library::names;

pub(crate) type Damage = fn(&Path);

pub(crate) fn delete(path: &Path) {
    fs::remove_file(path).unwrap();
}

pub(crate) fn truncate(path: &Path) {
    File::options().write(true).open(path).unwrap().set_len(3).unwrap();
}

/// In place, and keeping the length.
pub(crate) fn overwrite(path: &Path) {
    let mut file = File::options().write(true).open(path).unwrap();
    file.write_all(&noise(file.metadata().unwrap().len() as usize, 99)).unwrap();
}

fn replace(path: &Path) {
    let new = path.with_file_name(".new");
    fs::write(&new, noise(100_000, 99)).and_then(|()| fs::rename(new, path)).unwrap();
}

#[test]
fn viewers_finish_a_title_that_is_deleted_replaced_moved_or_touched() {
    let changes: [(_, Damage); 4] = [
        ("gone", delete),
        ("swapped", replace),
        ("moved", |path| fs::rename(path, path.with_file_name("elsewhere")).unwrap()),
        ("touched", |path| File::open(path).unwrap().set_modified(UNIX_EPOCH).unwrap()),
    ];
    thread::scope(|scope| {
        for (scheme, viewing) in
            [("--http off", "--secret s"), ("", ""), ("--scheme unicast --client-buffer 100kB", "")]
        {
            scope.spawn(move || {
                let stage = Stage::loopback();
                stage.tool(0, "keygen --secret s").finish().output();
                let films = [0, 1, 2, 3].map(|n| stage.add(changes[n].0, noise(400_000, n as u64)));
                let mut sender =
                    stage.broadcast(&format!("{scheme} {viewing} --wait 1s --bitrate 200k"));
                let play = |name| stage.receive(0, &format!("play {name} -o {name} {viewing}"));
                let viewers = changes.map(|(name, _)| play(name));
                for (name, change) in changes {
                    stage.wait_for_part(name, 1);
                    change(&stage.path("library").join(name));
                }
                for name in ["swapped", "elsewhere"] {
                    sender.wait_for(&format!("{name} is on air"));
                }
                let offered = ["elsewhere", "swapped", "touched"];
                eventually("the new catalogue", || {
                    (names(&stage, 0, viewing) == offered).then_some(())
                });
                let successor = stage.receive(0, &format!("play swapped -o new {viewing}"));
                assert_same(&stage.written(successor, "new"), &noise(100_000, 99));
                for (((name, _), viewer), film) in changes.into_iter().zip(viewers).zip(films) {
                    assert_same(&stage.written(viewer, name), &film);
                }
                assert!(!sender.log().contains("touched"), "it never left the air");
            });
        }
    });
}

#[cfg(unix)]
#[test]
fn titles_stay_on_offer_through_chmod_touch_and_new_links_while_a_huge_file_is_indexed() {
    use std::os::unix::fs::PermissionsExt;
    let stage = Stage::loopback();
    let film = stage.add("film", noise(1_200_000, 1));
    drop(stage.broadcast("--bitrate 1M"));
    // It is all one hole, which takes no disk and minutes to index.
    File::create(stage.path("library/huge")).unwrap().set_len(900 << 30).unwrap();
    fs::write(stage.path("c.toml"), "[title.huge]\nbitrate = '1G'").unwrap();
    let mut sender =
        Process::spawn(stage.sender_command(0, "library --bitrate 1M --config c.toml"));
    sender.wait_for("its status at");
    let viewer = stage.receive(0, "play film -o out");
    stage.wait_for_part("out", 1);

    let path = stage.path("library/film");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    File::open(&path).unwrap().set_modified(UNIX_EPOCH).unwrap();
    fs::hard_link(&path, stage.path("link")).unwrap();
    stage.add("small", noise(1000, 2));
    eventually("the small file", || {
        let names = names(&stage, 0, "");
        assert_eq!(names[0], "film");
        (names == ["film", "small"]).then_some(())
    });
    delete(&stage.path("library/small"));
    sender.wait_for("small is withdrawn");
    assert_same(&stage.written(viewer, "out"), &film);
    let status = |path| Reply::to(&stage.address(), path, &[]).text();
    assert_eq!(status("GET /health").trim(), "ok");
    assert!(status("GET /status.json").contains(r#""indexing":{"files":"#));
    assert!(metric(&status("GET /metrics"), "fuzzycast_sender_indexing_bytes") > 0.0);
    assert!(!sender.log().contains("film"), "{}", sender.log());
}

#[test]
fn a_copy_of_a_film_takes_its_place_when_the_film_is_deleted() {
    for (gone, kept) in [("a", "b"), ("b", "a")] {
        let stage = Stage::loopback();
        let [film, _] = [gone, kept].map(|name| stage.add(name, noise(50_000, 1)));
        let mut sender = stage.broadcast("--bitrate 1M");
        delete(&stage.path("library").join(gone));
        sender.wait_for(&format!("{gone} is withdrawn"));
        eventually("the copy alone", || (names(&stage, 0, "") == [kept]).then_some(()));
        assert_same(&stage.receive(0, &format!("play {kept} -o -")).finish().output(), &film);
    }
}

#[test]
fn a_player_keeps_the_version_that_it_began_with() {
    let stage = Stage::loopback();
    let old = stage.add("film", noise(200_000, 1));
    let mut sender = stage.broadcast("--bitrate 1M");
    let (_gateway, address) = stage.gateway(0, "");
    let get = |address: &str, range| Reply::to(address, "GET /titles/film", &[range]).bytes();
    assert_same(&get(&address, "Range: bytes=0-999"), &old[..1000]);
    replace(&stage.path("library/film"));
    sender.wait_for("film is on air");
    let size = || Reply::to(&address, "GET /titles.json", &[]).text().contains("100000");
    eventually("the gateway to hear of it", || size().then_some(()));
    assert_same(&get(&address, "Range: bytes=1000-"), &old[1000..]);
    let (_other, address) = stage.gateway(0, "");
    assert_same(&get(&address, "Range: bytes=0-"), &noise(100_000, 99));
}

#[test]
fn a_title_that_is_overwritten_on_air_is_withdrawn_and_the_others_go_on() {
    let changes: [(_, Damage); 2] = [("cut", truncate), ("rewritten", overwrite)];
    thread::scope(|scope| {
        for (scheme, viewing) in [("--http off", ""), ("--http off", "--secret s"), ("", "")] {
            scope.spawn(move || {
                let stage = Stage::loopback();
                stage.tool(0, "keygen --secret s").finish().output();
                let film = stage.add("other", noise(200_000, 9));
                (0..)
                    .zip(changes)
                    .for_each(|(n, (name, _))| _ = stage.add(name, noise(2_000_000, n)));
                let mut sender =
                    stage.broadcast(&format!("{scheme} {viewing} --wait 1s --bitrate 200k"));
                let play = |name| stage.receive(0, &format!("play {name} -o {name} {viewing}"));
                let (viewers, bystander) = (changes.map(|(name, _)| play(name)), play("other"));
                for (name, change) in changes {
                    stage.wait_for_part(name, 1);
                    change(&stage.path("library").join(name));
                }
                for ((name, _), viewer) in changes.into_iter().zip(viewers) {
                    viewer.finish().failed(1, &[&format!("withdrawn {name}")]);
                    sender.wait_for(&format!("{name} is off the air"));
                    assert!(!stage.path(name).exists());
                }
                assert_same(&stage.written(bystander, "other"), &film);
            });
        }
    });
}
